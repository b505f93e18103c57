# promtool test rules alerts_test.yaml
# Each alert fires for the instance `bad`, and stays quiet for `good`, which is idle, catching up or only hiccups.
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - series: 'up{job="spdstream",instance="bad"}'
        values: '0x200'
      - series: 'up{job="spdstream",instance="good"}'
        values: '1 0 0 1x200'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamDown
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: page}
            exp_annotations:
              summary: A spdstream process is down or stuck.
  - interval: 1m
    input_series:
      - series: 'spdstream_unpublished_seconds{job="spdstream",instance="bad"}'
        values: '0+60x200'
      - series: 'spdstream_unpublished_seconds{job="spdstream",instance="good"}'
        values: '0x200'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamStalePolicy
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: page}
            exp_annotations:
              summary: Learned data has waited over 15 minutes for a snapshot.
  - interval: 1m
    input_series:
      - series: 'spdstream_policy_version{job="spdstream",instance="bad"}'
        values: '3x200'
      - series: 'spdstream_policy_version{job="spdstream",instance="good"}'
        values: '3+6x200'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamReplicaBehind
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: page}
            exp_annotations:
              summary: A server still has an older policy than another had ten minutes ago.
  - interval: 1m
    input_series:
      - series: 'spdstream_consumer_lag{job="spdstream",instance="bad",partition="0"}'
        values: '0+5000x200'
      - series: 'spdstream_consumer_lag{job="spdstream",instance="good",partition="0"}'
        values: '9000000-5000x200'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamLagGrowing
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: page}
            exp_annotations:
              summary: The learner is falling further behind its topics.
  - interval: 1m
    input_series:
      - series: 'spdstream_trouble{job="spdstream",instance="bad",part="source"}'
        values: '1x200'
      - series: 'spdstream_trouble{job="spdstream",instance="good",part="source"}'
        values: '0x174 1x4 0x20'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamTrouble
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: page, part: source}
            exp_annotations:
              summary: Records cannot be read or taken in; /v1/status says why.
  - interval: 1m
    input_series:
      - series: 'spdstream_records_refused_total{job="spdstream",instance="bad",reason="malformed"}'
        values: '0+100x200'
      - series: 'spdstream_transitions_total{job="spdstream",instance="bad"}'
        values: '0x200'
      - series: 'spdstream_records_refused_total{job="spdstream",instance="good",reason="malformed"}'
        values: '0+1x200'
      - series: 'spdstream_transitions_total{job="spdstream",instance="good"}'
        values: '0+1000x200'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamRecordsRefused
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: page}
            exp_annotations:
              summary: More than one record is refused for every twenty learned.
  - interval: 1m
    input_series:
      - series: 'spdstream_trouble{job="spdstream",instance="bad",part="checkpoint"}'
        values: '1x200'
      - series: 'spdstream_trouble{job="spdstream",instance="good",part="checkpoint"}'
        values: '0x178 1 1 0x20'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamCheckpointsFailing
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: page, part: checkpoint}
            exp_annotations:
              summary: Checkpoints cannot be written, so nothing new is published.
  - interval: 1m
    input_series:
      - series: 'spdstream_trouble{job="spdstream",instance="bad",part="publish"}'
        values: '1x200'
      - series: 'spdstream_trouble{job="spdstream",instance="good",part="publish"}'
        values: '0x178 1 1 0x20'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamPublishesFailing
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: page, part: publish}
            exp_annotations:
              summary: Snapshots do not reach the policy topic or file.
  - interval: 1m
    input_series:
      - series: 'spdstream_records_skipped_total{job="spdstream",instance="bad",reason="missed"}'
        values: '0x170 50x30'
      - series: 'spdstream_records_skipped_total{job="spdstream",instance="good",reason="missed"}'
        values: '50x200'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamRecordsMissed
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: ticket, reason: missed}
            exp_annotations:
              summary: Records aged out before they were read, or the broker lost some that were.
  - interval: 1m
    input_series:
      - series: 'spdstream_drift_signals_total{job="spdstream",instance="bad"}'
        values: '0x170 1x30'
      - series: 'spdstream_drift_signals_total{job="spdstream",instance="good"}'
        values: '1x200'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamDrift
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: ticket}
            exp_annotations:
              summary: The system no longer behaves as learned.
  - interval: 1m
    input_series:
      - series: 'spdstream_lift_high{job="spdstream",instance="bad"}'
        values: '-1x200'
      - series: 'spdstream_lift_high{job="spdstream",instance="good"}'
        values: '1x170 -1x30'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamWorseThanTheLog
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: ticket}
            exp_annotations:
              summary: On fresh data the policy is worse than the logged behaviour.
  - interval: 1m
    input_series:
      - series: 'spdstream_budget_met{job="spdstream",instance="bad",budget="coupons"}'
        values: '0x200'
      - series: 'spdstream_budget_met{job="spdstream",instance="good",budget="coupons"}'
        values: '1x200'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamBudgetNotMet
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: ticket, budget: coupons}
            exp_annotations:
              summary: The logged actions cannot meet a budget.
  - interval: 1m
    input_series:
      - series: 'spdstream_experiment_lift_high{job="spdstream",instance="bad"}'
        values: '-1x200'
      - series: 'spdstream_experiment_lift_high{job="spdstream",instance="good"}'
        values: '1x200'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamHarm
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: page}
            exp_annotations:
              summary: The learned arm is measured to earn less than the control.
  - interval: 1m
    input_series:
      - series: 'spdstream_rollout_halted{job="spdstream",instance="bad"}'
        values: '1x200'
      - series: 'spdstream_rollout_halted{job="spdstream",instance="good"}'
        values: '0x200'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamRolloutHalted
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: page}
            exp_annotations:
              summary: A proven loss has switched the rollout off.
  - interval: 1m
    input_series:
      - series: 'spdstream_experiment_wrong_sizes{job="spdstream",instance="bad"}'
        values: '1x200'
      - series: 'spdstream_experiment_wrong_sizes{job="spdstream",instance="good"}'
        values: '0x200'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamArmsWrongSize
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: ticket}
            exp_annotations:
              summary: The arms' sizes do not fit their shares.
  - interval: 1m
    input_series:
      - series: 'spdstream_records_lost_total{job="spdstream",instance="bad"}'
        values: '0+1x200'
      - series: 'spdstream_records_lost_total{job="spdstream",instance="good"}'
        values: '5x200'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamRecordsLost
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: ticket}
            exp_annotations:
              summary: Records of decisions or outcomes were lost.
  - interval: 1m
    input_series:
      - series: 'spdstream_trouble{job="spdstream",instance="bad",part="episodes"}'
        values: '1x200'
      - series: 'spdstream_trouble{job="spdstream",instance="good",part="episodes"}'
        values: '0x200'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamRowsLost
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: ticket, part: episodes}
            exp_annotations:
              summary: Over a tenth of the rows never become transitions.
  - interval: 1m
    input_series:
      - series: 'spdstream_trouble{job="spdstream",instance="bad",part="learner"}'
        values: '1x200'
      - series: 'spdstream_trouble{job="spdstream",instance="good",part="learner"}'
        values: '0x200'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamRefitsFailing
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: ticket, part: learner}
            exp_annotations:
              summary: Refits fail, so an older policy is being served.
  - interval: 1m
    input_series:
      - series: 'spdstream_budget_spent{job="spdstream",instance="bad",budget="a"}'
        values: '0.13x200'
      - series: 'spdstream_budget_spent{job="spdstream",instance="good",budget="a"}'
        values: '0.1x200'
      - series: 'spdstream_budget_limit{job="spdstream",instance="bad",budget="a"}'
        values: '0.1x200'
      - series: 'spdstream_budget_limit{job="spdstream",instance="good",budget="a"}'
        values: '0.1x200'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamBudgetOverspent
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: ticket, budget: a}
            exp_annotations:
              summary: Real spending is over 5% above a budget.
  - interval: 1m
    input_series:
      - series: 'spdstream_lift_unsafe{job="spdstream",instance="bad"}'
        values: '1x200'
      - series: 'spdstream_lift_unsafe{job="spdstream",instance="good"}'
        values: '0x200'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamLiftUnsafe
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: ticket}
            exp_annotations:
              summary: A fault of the log may put the forecast far off.
  - interval: 1m
    input_series:
      - series: 'spdstream_open_transaction_seconds{job="spdstream",instance="bad"}'
        values: '900x200'
      - series: 'spdstream_open_transaction_seconds{job="spdstream",instance="good"}'
        values: '3x200'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamTransactionOpen
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: page}
            exp_annotations:
              summary: A producer's open transaction holds up reading.
  - interval: 1m
    input_series:
      - series: 'spdstream_trouble{job="spdstream",instance="bad",part="guard"}'
        values: '1x200'
      - series: 'spdstream_trouble{job="spdstream",instance="good",part="guard"}'
        values: '0x176 1x2 0x20'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamGuardCannotAct
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: page, part: guard}
            exp_annotations:
              summary: A guard cannot act, so harm would not halt the rollout.
  - interval: 1m
    input_series:
      - series: 'spdstream_trouble{job="spdstream",instance="bad",part="ledger"}'
        values: '1x200'
      - series: 'spdstream_trouble{job="spdstream",instance="good",part="ledger"}'
        values: '0x176 1x2 0x20'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamLedgerFailing
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: page, part: ledger}
            exp_annotations:
              summary: The ledger fails, so nothing is learned and no guard can act.
  - interval: 1m
    input_series:
      - series: 'spdstream_trouble{job="spdstream",instance="bad",part="fields"}'
        values: '1x200'
      - series: 'spdstream_trouble{job="spdstream",instance="good",part="fields"}'
        values: '0x176 1x2 0x20'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamFieldChanged
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: page, part: fields}
            exp_annotations:
              summary: A field has vanished from the states, or has jumped in scale.
  - interval: 1m
    input_series:
      - series: 'spdstream_trouble{job="spdstream",instance="bad",part="money"}'
        values: '1x200'
      - series: 'spdstream_trouble{job="spdstream",instance="good",part="money"}'
        values: '0x176 1x2 0x20'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamMoneyUnplaced
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: ticket, part: money}
            exp_annotations:
              summary: Over 2% of the money belongs to no decision.
  - interval: 1m
    input_series:
      - series: 'spdstream_trouble{job="spdstream",instance="bad",part="experiment"}'
        values: '1x200'
      - series: 'spdstream_trouble{job="spdstream",instance="good",part="experiment"}'
        values: '0x176 1x2 0x20'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamExperimentUnsound
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: ticket, part: experiment}
            exp_annotations:
              summary: The experiment is contaminated, or one unit dominates it.
  - interval: 1m
    input_series:
      - series: 'spdstream_explorers_halted{job="spdstream",instance="bad"}'
        values: '1x200'
      - series: 'spdstream_explorers_halted{job="spdstream",instance="good"}'
        values: '0x200'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamExplorersHalted
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: ticket}
            exp_annotations:
              summary: A proven loss has stopped the explorers.
  - interval: 1m
    input_series:
      - series: 'spdstream_ledger_current{job="spdstream",instance="bad"}'
        values: '0x200'
      - series: 'spdstream_ledger_current{job="spdstream",instance="good"}'
        values: '0x200'
      - series: 'spdstream_ledger_studied_timestamp_seconds{job="spdstream",instance="bad"}'
        values: '0x200'
      - series: 'spdstream_ledger_studied_timestamp_seconds{job="spdstream",instance="good"}'
        values: '0+60x200'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamLedgerBehind
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: page}
            exp_annotations:
              summary: The ledger has had unstudied records for half an hour, so the guards are late.
  # Harm after a gain: the total is still above zero.
  - interval: 1m
    input_series:
      - series: 'spdstream_experiment_rate_high{job="spdstream",instance="bad"}'
        values: '-1x200'
      - series: 'spdstream_experiment_lift_high{job="spdstream",instance="bad"}'
        values: '9x200'
      - series: 'spdstream_experiment_rate_high{job="spdstream",instance="good"}'
        values: '3x200'
      - series: 'spdstream_experiment_rate{job="spdstream",instance="good"}'
        values: '2x200'
      - series: 'spdstream_experiment_lift_high{job="spdstream",instance="good"}'
        values: '-1x200'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamHarm
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: page}
            exp_annotations:
              summary: The learned arm is measured to earn less than the control.
  # After an outage of two hours, a counter comes back higher, or as it was.
  - interval: 1m
    input_series:
      - series: 'spdstream_records_skipped_total{job="spdstream",instance="bad",reason="missed"}'
        values: '5x10 stale _x120 90x30'
      - series: 'spdstream_records_skipped_total{job="spdstream",instance="good",reason="missed"}'
        values: '5x10 stale _x120 5x30'
    alert_rule_test:
      - eval_time: 140m
        alertname: SpdstreamRecordsMissed
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: ticket, reason: missed}
            exp_annotations:
              summary: Records aged out before they were read, or the broker lost some that were.
  - interval: 1m
    input_series:
      - series: 'spdstream_drift_signals_total{job="spdstream",instance="bad"}'
        values: '5x10 stale _x120 90x30'
      - series: 'spdstream_drift_signals_total{job="spdstream",instance="good"}'
        values: '5x10 stale _x120 5x30'
    alert_rule_test:
      - eval_time: 140m
        alertname: SpdstreamDrift
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: ticket}
            exp_annotations:
              summary: The system no longer behaves as learned.
  - interval: 1m
    input_series:
      - series: 'spdstream_records_lost_total{job="spdstream",instance="bad"}'
        values: '5x10 stale _x120 90x30'
      - series: 'spdstream_records_lost_total{job="spdstream",instance="good"}'
        values: '5x10 stale _x120 5x30'
    alert_rule_test:
      - eval_time: 140m
        alertname: SpdstreamRecordsLost
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: ticket}
            exp_annotations:
              summary: Records of decisions or outcomes were lost.
  - interval: 1m
    input_series:
      - series: 'spdstream_trouble{job="spdstream",instance="bad",part="damage"}'
        values: '1x200'
      - series: 'spdstream_trouble{job="spdstream",instance="good",part="damage"}'
        values: '0x176 1x2 0x20'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamLedgerDamaged
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: page, part: damage}
            exp_annotations:
              summary: The ledger is damaged, so nothing is learned until it is restored or the loss is accepted.
  - interval: 1m
    input_series:
      - series: 'spdstream_trouble{job="spdstream",instance="bad",part="clock"}'
        values: '1x200'
      - series: 'spdstream_trouble{job="spdstream",instance="good",part="clock"}'
        values: '0x176 1x2 0x20'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamClockWrong
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: ticket, part: clock}
            exp_annotations:
              summary: Records are dated far from the others; /v1/status says what the clock did.
  - interval: 1m
    input_series:
      - series: 'spdstream_trouble{job="spdstream",instance="bad",part="dropped"}'
        values: '1x200'
      - series: 'spdstream_trouble{job="spdstream",instance="good",part="dropped"}'
        values: '0x176 1x2 0x20'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamRowsDropped
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: ticket, part: dropped}
            exp_annotations:
              summary: Rows of the ledger are left out of learning.
  - interval: 1m
    input_series:
      - series: 'spdstream_trouble{job="spdstream",instance="bad",part="retention"}'
        values: '1x200'
      - series: 'spdstream_trouble{job="spdstream",instance="good",part="retention"}'
        values: '0x176 1x2 0x20'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamRetentionTrouble
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: ticket, part: retention}
            exp_annotations:
              summary: The ledger has passed its size, and drops days.
  - interval: 1m
    input_series:
      - series: 'spdstream_trouble{job="spdstream",instance="bad",part="erasing"}'
        values: '1x200'
      - series: 'spdstream_trouble{job="spdstream",instance="good",part="erasing"}'
        values: '0x176 1x2 0x20'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamErasureStuck
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: ticket, part: erasing}
            exp_annotations:
              summary: An erasure cannot finish, so a customer's data is still held.
  - interval: 1m
    input_series:
      - series: 'spdstream_ledger_free_bytes{job="spdstream",instance="bad"}'
        values: '900x200'
      - series: 'spdstream_ledger_disk_bytes{job="spdstream",instance="bad"}'
        values: '10000x200'
      - series: 'spdstream_ledger_free_bytes{job="spdstream",instance="good"}'
        values: '1100x200'
      - series: 'spdstream_ledger_disk_bytes{job="spdstream",instance="good"}'
        values: '10000x200'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamDiskNearlyFull
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: page}
            exp_annotations:
              summary: Less than a tenth of the ledger's disk is free.
  # Neither ledger was ever studied, but one is empty.
  - interval: 1m
    input_series:
      - series: 'spdstream_ledger_current{job="spdstream",instance="bad"}'
        values: '0x200'
      - series: 'spdstream_ledger_decisions{job="spdstream",instance="bad"}'
        values: '0x200'
      - series: 'spdstream_ledger_outcomes{job="spdstream",instance="bad"}'
        values: '0x200'
      - series: 'spdstream_ledger_bytes{job="spdstream",instance="bad"}'
        values: '4000x200'
      - series: 'spdstream_ledger_current{job="spdstream",instance="good"}'
        values: '0x200'
      - series: 'spdstream_ledger_decisions{job="spdstream",instance="good"}'
        values: '0x200'
      - series: 'spdstream_ledger_outcomes{job="spdstream",instance="good"}'
        values: '0x200'
      - series: 'spdstream_ledger_bytes{job="spdstream",instance="good"}'
        values: '0x200'
    alert_rule_test:
      - eval_time: 3h
        alertname: SpdstreamLedgerBehind
        exp_alerts:
          - exp_labels: {job: spdstream, instance: bad, severity: page}
            exp_annotations:
              summary: The ledger has had unstudied records for half an hour, so the guards are late.
