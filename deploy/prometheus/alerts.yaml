# Each alert has an entry of its name in docs/runbook.md.
# Counters are compared with their last value of over an hour ago, as `increase` misses a rise during a long outage.
groups:
  - name: spdstream
    rules:
      - alert: SpdstreamDown
        expr: up{job=~"spdstream.*"} == 0 or spdstream_healthy == 0
        for: 5m
        labels: {severity: page}
        annotations:
          summary: A spdstream process is down or stuck.
      - alert: SpdstreamStalePolicy
        expr: spdstream_unpublished_seconds > 900
        for: 5m
        labels: {severity: page}
        annotations:
          summary: Learned data has waited over 15 minutes for a snapshot.
      - alert: SpdstreamReplicaBehind
        expr: spdstream_policy_version < on (job) group_left max by (job) (spdstream_policy_version offset 10m)
        for: 5m
        labels: {severity: page}
        annotations:
          summary: A server still has an older policy than another had ten minutes ago.
      - alert: SpdstreamLagGrowing
        expr: >-
          sum without (topic, partition) (spdstream_consumer_lag) > 10000
          and sum without (topic, partition) (deriv(spdstream_consumer_lag[10m])) > 0
        for: 15m
        labels: {severity: page}
        annotations:
          summary: The learner is falling further behind its topics.
      - alert: SpdstreamTrouble
        expr: spdstream_trouble{part=~"source|intake"} == 1
        for: 10m
        labels: {severity: page}
        annotations:
          summary: Records cannot be read or taken in; /v1/status says why.
      - alert: SpdstreamRecordsRefused
        expr: >-
          sum without (reason) (rate(spdstream_records_refused_total[10m]))
          > 0.05 * rate(spdstream_transitions_total[10m])
          unless sum without (reason) (rate(spdstream_records_refused_total[10m]))
          <= 0.05 * deriv(spdstream_ledger_decisions[10m])
        for: 15m
        labels: {severity: page}
        annotations:
          summary: More than one record is refused for every twenty learned.
      - alert: SpdstreamCheckpointsFailing
        expr: spdstream_trouble{part="checkpoint"} == 1
        for: 5m
        labels: {severity: page}
        annotations:
          summary: Checkpoints cannot be written, so nothing new is published.
      - alert: SpdstreamPublishesFailing
        expr: spdstream_trouble{part="publish"} == 1
        for: 10m
        labels: {severity: page}
        annotations:
          summary: Snapshots do not reach the policy topic or file.
      - alert: SpdstreamRecordsMissed
        expr: >-
          spdstream_records_skipped_total{reason=~"missed|truncated"} > 0
          unless spdstream_records_skipped_total{reason=~"missed|truncated"}
          == last_over_time(spdstream_records_skipped_total{reason=~"missed|truncated"}[30d] offset 1h)
        labels: {severity: ticket}
        annotations:
          summary: Records aged out before they were read, or the broker lost some that were.
      - alert: SpdstreamDrift
        expr: >-
          spdstream_drift_signals_total > 0
          unless spdstream_drift_signals_total == last_over_time(spdstream_drift_signals_total[30d] offset 1h)
        labels: {severity: ticket}
        annotations:
          summary: The system no longer behaves as learned.
      - alert: SpdstreamWorseThanTheLog
        expr: spdstream_lift_high < 0
        for: 2h
        labels: {severity: ticket}
        annotations:
          summary: On fresh data the policy is worse than the logged behaviour.
      - alert: SpdstreamBudgetNotMet
        expr: spdstream_budget_met == 0
        for: 30m
        labels: {severity: ticket}
        annotations:
          summary: The logged actions cannot meet a budget.
      - alert: SpdstreamHarm
        expr: >-
          (spdstream_experiment_rate_high < 0 or spdstream_experiment_lift_high < 0 unless spdstream_experiment_rate > 0)
          unless spdstream_rollout_learned == 0
        for: 5m
        labels: {severity: page}
        annotations:
          summary: The learned arm is measured to earn less than the control.
      - alert: SpdstreamRolloutHalted
        expr: spdstream_rollout_halted == 1
        labels: {severity: page}
        annotations:
          summary: A proven loss has switched the rollout off.
      - alert: SpdstreamArmsWrongSize
        expr: spdstream_experiment_wrong_sizes == 1
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: The arms' sizes do not fit their shares.
      - alert: SpdstreamRecordsLost
        expr: >-
          spdstream_records_lost_total > 0
          unless spdstream_records_lost_total == last_over_time(spdstream_records_lost_total[30d] offset 1h)
        labels: {severity: ticket}
        annotations:
          summary: Records of decisions or outcomes were lost.
      - alert: SpdstreamRowsLost
        expr: spdstream_trouble{part="episodes"} == 1
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: Over a tenth of the rows never become transitions.
      - alert: SpdstreamRefitsFailing
        expr: spdstream_trouble{part="learner"} == 1
        for: 1h
        labels: {severity: ticket}
        annotations:
          summary: Refits fail, so an older policy is being served.
      - alert: SpdstreamBudgetOverspent
        expr: spdstream_budget_spent > spdstream_budget_limit + 0.05 * abs(spdstream_budget_limit)
        for: 1h
        labels: {severity: ticket}
        annotations:
          summary: Real spending is over 5% above a budget.
      - alert: SpdstreamLiftUnsafe
        expr: spdstream_lift_unsafe == 1
        for: 1h
        labels: {severity: ticket}
        annotations:
          summary: A fault of the log may put the forecast far off.
      - alert: SpdstreamTransactionOpen
        expr: spdstream_open_transaction_seconds > 600
        for: 5m
        labels: {severity: page}
        annotations:
          summary: A producer's open transaction holds up reading.
      - alert: SpdstreamGuardCannotAct
        expr: spdstream_trouble{part="guard"} == 1
        for: 1h
        labels: {severity: page}
        annotations:
          summary: A guard cannot act, so harm would not halt the rollout.
      - alert: SpdstreamLedgerFailing
        expr: spdstream_trouble{part="ledger"} == 1
        for: 5m
        labels: {severity: page}
        annotations:
          summary: The ledger fails, so nothing is learned and no guard can act.
      - alert: SpdstreamFieldChanged
        expr: spdstream_trouble{part="fields"} == 1
        for: 5m
        labels: {severity: page}
        annotations:
          summary: A field has vanished from the states, or has jumped in scale.
      - alert: SpdstreamMoneyUnplaced
        expr: spdstream_trouble{part="money"} == 1
        for: 1h
        labels: {severity: ticket}
        annotations:
          summary: Over 2% of the money belongs to no decision.
      - alert: SpdstreamExperimentUnsound
        expr: spdstream_trouble{part="experiment"} == 1
        for: 1h
        labels: {severity: ticket}
        annotations:
          summary: The experiment is contaminated, or one unit dominates it.
      - alert: SpdstreamExplorersHalted
        expr: spdstream_explorers_halted == 1
        labels: {severity: ticket}
        annotations:
          summary: A proven loss has stopped the explorers.
      - alert: SpdstreamLedgerBehind
        # An empty ledger is never studied. Records that no study has counted yet show in its size.
        expr: >-
          spdstream_ledger_current == 0
          unless time() - spdstream_ledger_studied_timestamp_seconds < 1800
          unless (spdstream_ledger_decisions == 0 unless spdstream_ledger_outcomes > 0 unless spdstream_ledger_bytes > 0)
        for: 5m
        labels: {severity: page}
        annotations:
          summary: The ledger has had unstudied records for half an hour, so the guards are late.
      - alert: SpdstreamLedgerDamaged
        expr: spdstream_trouble{part="damage"} == 1
        for: 1m
        labels: {severity: page}
        annotations:
          summary: The ledger is damaged, so nothing is learned until it is restored or the loss is accepted.
      - alert: SpdstreamClockWrong
        expr: spdstream_trouble{part="clock"} == 1
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: Records are dated far from the others; /v1/status says what the clock did.
      - alert: SpdstreamRowsDropped
        expr: spdstream_trouble{part="dropped"} == 1
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: Rows of the ledger are left out of learning.
      - alert: SpdstreamRetentionTrouble
        expr: spdstream_trouble{part="retention"} == 1
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: The ledger has passed its size, and drops days.
      - alert: SpdstreamErasureStuck
        expr: spdstream_trouble{part="erasing"} == 1
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: An erasure cannot finish, so a customer's data is still held.
      - alert: SpdstreamDiskNearlyFull
        expr: spdstream_ledger_free_bytes < 0.1 * spdstream_ledger_disk_bytes
        for: 5m
        labels: {severity: page}
        annotations:
          summary: Less than a tenth of the ledger's disk is free.
