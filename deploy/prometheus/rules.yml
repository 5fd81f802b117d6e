groups:
- name: queuetune
  rules:
  - alert: QueuetuneDown
    # A target that has vanished counts too, unless only gates have been scraped for a day.
    expr: >-
      up{job="queuetune"} == 0
      or (absent(up{job="queuetune"})
      unless on () (last_over_time(queuetune_health[1d]) unless on () last_over_time(up{job="queuetune"}[1d])))
    for: 2m
    labels:
      severity: critical
    annotations:
      summary: The service does not answer, or has gone. Gates that can tune themselves do so, and other queues keep their last limits.
  - alert: QueuetuneNoBroker
    expr: queuetune_broker_connected == 0
    for: 2m
    labels:
      severity: critical
    annotations:
      summary: The service has no connection to its broker.
  - alert: QueuetuneUnhealthy
    expr: queuetune_health == 2
    for: 2m
    labels:
      severity: critical
    annotations:
      summary: Requests are slow, fail, time out or are rejected, or there is an alarm. The live page says which.
  - alert: QueuetuneRouteUnhealthy
    expr: queuetune_route_health > 0
    for: 2m
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.route }} hangs, fails, is slow or has requests rejected. The live page says which.'
  - alert: QueuetuneFailing
    expr: >-
      sum by (queue, route) (rate(queuetune_route_failed_total[5m]))
      > 0.05 * sum by (queue, route) (rate(queuetune_route_jobs_total[5m]) - rate(queuetune_route_rejected_total[5m]))
      and sum by (queue, route) (increase(queuetune_route_failed_total[5m])) >= 3
    for: 5m
    labels:
      severity: critical
    annotations:
      summary: Over 5% of the admitted requests to {{ $labels.route }} end in an error.
  - alert: QueuetuneSlow
    expr: >-
      queuetune_recent_latency_seconds{statistic="mean"}
      > ignoring (statistic) 3 * queuetune_usual_latency_seconds
    for: 10m
    labels:
      severity: warning
    annotations:
      summary: Requests take over three times as long as usual.
  - alert: QueuetuneAdmitsAll
    expr: queuetune_admit_all == 1
    for: 15m
    labels:
      severity: warning
    annotations:
      summary: Admit all is still on, so nothing protects this queue.
  - alert: QueuetuneRefusingMuch
    expr: >-
      sum by (queue) (rate(queuetune_events_total{event=~"drop|throttle"}[5m]))
      / sum by (queue) (rate(queuetune_events_total{event=~"arrival|drop|throttle"}[5m])) > 0.05
    for: 5m
    labels:
      severity: critical
    annotations:
      summary: Over 5% of the requests are rejected. The live page says why.
  - alert: QueuetuneSecondService
    expr: queuetune_other_services > 0 and on (instance) count by (instance) (queuetune_shadow == 0)
    for: 15m
    labels:
      severity: warning
    annotations:
      summary: Another service uses the same broker. Only one of them commands each queue.
  - alert: QueuetuneFeedSilent
    expr: queuetune_silent == 1
    for: 5m
    labels:
      severity: warning
    annotations:
      summary: A queue has stopped sending events. Its app has stopped, or cannot reach the broker.
  - alert: QueuetuneLagging
    expr: queuetune_lag_seconds > 30 and queuetune_silent == 0
    for: 5m
    labels:
      severity: warning
    annotations:
      summary: Events are handled late, or the clocks differ.
  - alert: QueuetuneNotObeyed
    expr: queuetune_threshold != queuetune_threshold_in_force and on (instance, queue) queuetune_shadow == 0
    for: 15m
    labels:
      severity: warning
    annotations:
      summary: A queue clamps or ignores its commands.
  - alert: QueuetuneModelMismatch
    expr: queuetune_model_alarm == 1
    for: 15m
    labels:
      severity: warning
    annotations:
      summary: Reality contradicts the model. The live page and queuetune_doubt give the cause.
  - alert: QueuetuneGoalOutOfReach
    expr: queuetune_doubt{cause="goal"} == 1
    for: 15m
    labels:
      severity: warning
    annotations:
      summary: This queue's goal is not sure to be met. The live page says why.
  - alert: QueuetuneRejectingMessages
    expr: sum by (queue, reason) (rate(queuetune_rejected_messages_total[5m])) > 0
    for: 10m
    labels:
      severity: warning
    annotations:
      summary: Messages are being skipped. The log says why.
  - alert: QueuetuneDamagedStream
    expr: sum by (queue) (rate(queuetune_stream_faults_total{kind!="late_event"}[5m])) > 0.1
    for: 10m
    labels:
      severity: warning
    annotations:
      summary: Events are lost or impossible, so no limit is moved.
  - alert: QueuetuneConfigRefused
    expr: queuetune_config_reload_failed == 1
    for: 5m
    labels:
      severity: warning
    annotations:
      summary: The config file is bad. The next restart will fail.
  - alert: QueuetuneStateNotSaved
    expr: queuetune_state_failing == 1
    for: 2m
    labels:
      severity: warning
    annotations:
      summary: State or records cannot be written. Is the disk full?
