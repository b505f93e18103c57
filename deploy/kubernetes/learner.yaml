# Exactly one learner: it must see every partition, and a second one would fence it.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: spdstream-learner
spec:
  serviceName: spdstream-learner
  replicas: 1
  # With the default, a learner that has no policy yet would block its own update.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: spdstream, role: learner}
  template:
    metadata:
      labels: {app: spdstream, role: learner}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8000"}
    spec:
      # Service links would set variables that begin with SPDSTREAM_.
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: learner
          image: spdstream:0.3.0
          args: [run, --config, /etc/spdstream/settings/spdstream.toml]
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
            # Reading a backlog peaks at 1.5 GB, and a pod above its request is the first to be evicted.
            requests: {cpu: "1", memory: 2Gi}
            limits: {cpu: "2", memory: 3Gi}
          securityContext:
            allowPrivilegeEscalation: false
            # The root stays writable: numba only reads a cache that it could write.
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/spdstream/settings, readOnly: true}
            - {name: secrets, mountPath: /etc/spdstream/secrets, readOnly: true}
            - {name: state, mountPath: /var/lib/spdstream}
      volumes:
        - name: settings
          configMap: {name: spdstream}
        - name: secrets
          secret: {secretName: spdstream}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          # Keep it at twice max_ledger_bytes, in settings.yaml.
          requests: {storage: 10Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: spdstream-learner
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: spdstream, role: learner}
  ports:
    - {name: http, port: 8000, targetPort: http}
