# Shared by the learner and the replicas. Make the tokens first, and give applications only client-token:
#   kubectl create secret generic spdstream \
#     --from-literal=token="$(openssl rand -hex 24)" --from-literal=client-token="$(openssl rand -hex 24)"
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
    # With a share stated, the learner publishes the arms before any record has come, and the replicas become ready.
    # Leave it out only if no application calls `decide`.
    rollout = 0.1
    # Half of the learner's volume. The rest is for checkpoints, snapshots, the inbox and merging.
    max_ledger_bytes = 5_000_000_000
    token_file = "/etc/spdstream/secrets/token"
    client_token_file = "/etc/spdstream/secrets/client-token"
