# Shared by the learner and the replicas. Make the token first:
#   kubectl create secret generic spdstream --from-literal=token="$(openssl rand -hex 24)"
apiVersion: v1
kind: ConfigMap
metadata:
  name: spdstream
data:
  spdstream.toml: |
    kafka = "kafka:9092"
    topic = "transitions"
    dead_letter_topic = "transitions-dead-letters"
    gamma = 0.95
    token_file = "/etc/spdstream/secrets/token"
