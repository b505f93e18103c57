# Stateless servers of the policy. Applications ask the service `spdstream`.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: spdstream-replica
spec:
  replicas: 3
  selector:
    matchLabels: {app: spdstream, role: replica}
  template:
    metadata:
      labels: {app: spdstream, role: replica}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8000"}
    spec:
      # Service links would set variables that begin with SPDSTREAM_.
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 15
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: replica
          image: spdstream:0.3.0
          args: [serve, --config, /etc/spdstream/settings/spdstream.toml]
          ports:
            - {name: http, containerPort: 8000}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 10
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 200m, memory: 256Mi}
            limits: {cpu: "2", memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/spdstream/settings, readOnly: true}
            - {name: secrets, mountPath: /etc/spdstream/secrets, readOnly: true}
      volumes:
        - name: settings
          configMap: {name: spdstream}
        - name: secrets
          secret: {secretName: spdstream}
---
apiVersion: v1
kind: Service
metadata:
  name: spdstream
spec:
  selector: {app: spdstream, role: replica}
  ports:
    - {name: http, port: 8000, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: spdstream-replica
spec:
  minAvailable: 1
  selector:
    matchLabels: {app: spdstream, role: replica}
