# promtool test rules rules_test.yml
rule_files: [rules.yml]
tests:
- name: QueuetuneDown fires
  interval: 1m
  input_series:
  - {series: 'up{job="queuetune"}', values: '0x40'}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneDown
    exp_alerts:
    - exp_labels: {job: queuetune, severity: critical}
      exp_annotations: {summary: 'The service does not answer, or has gone. Gates that can tune themselves do so, and other queues keep their last limits.'}
- name: QueuetuneDown is quiet
  interval: 1m
  input_series:
  - {series: 'up{job="queuetune"}', values: 1x40}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneDown
    exp_alerts: []
- name: QueuetuneNoBroker fires
  interval: 1m
  input_series:
  - {series: queuetune_broker_connected, values: '0x40'}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneNoBroker
    exp_alerts:
    - exp_labels: {severity: critical}
      exp_annotations: {summary: The service has no connection to its broker.}
- name: QueuetuneNoBroker is quiet
  interval: 1m
  input_series:
  - {series: queuetune_broker_connected, values: 1x40}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneNoBroker
    exp_alerts: []
- name: QueuetuneFeedSilent fires
  interval: 1m
  input_series:
  - {series: 'queuetune_silent{queue="q"}', values: 1x40}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneFeedSilent
    exp_alerts:
    - exp_labels: {queue: q, severity: warning}
      exp_annotations: {summary: 'A queue has stopped sending events. Its app has stopped, or cannot reach the broker.'}
- name: QueuetuneFeedSilent is quiet
  interval: 1m
  input_series:
  - {series: 'queuetune_silent{queue="q"}', values: '0x40'}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneFeedSilent
    exp_alerts: []
- name: QueuetuneLagging fires
  interval: 1m
  input_series:
  - {series: 'queuetune_lag_seconds{queue="q"}', values: 60x40}
  - {series: 'queuetune_silent{queue="q"}', values: '0x40'}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneLagging
    exp_alerts:
    - exp_labels: {queue: q, severity: warning}
      exp_annotations: {summary: 'Events are handled late, or the clocks differ.'}
- name: QueuetuneLagging is quiet
  interval: 1m
  input_series:
  - {series: 'queuetune_lag_seconds{queue="q"}', values: 1x40}
  - {series: 'queuetune_silent{queue="q"}', values: '0x40'}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneLagging
    exp_alerts: []
- name: QueuetuneNotObeyed fires
  interval: 1m
  input_series:
  - {series: 'queuetune_threshold{queue="q",class="a"}', values: 9x40}
  - {series: 'queuetune_threshold_in_force{queue="q",class="a"}', values: 4x40}
  - {series: 'queuetune_shadow{queue="q"}', values: '0x40'}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneNotObeyed
    exp_alerts:
    - exp_labels: {queue: q, class: a, severity: warning}
      exp_annotations: {summary: A queue clamps or ignores its commands.}
- name: QueuetuneNotObeyed is quiet
  interval: 1m
  input_series:
  - {series: 'queuetune_threshold{queue="q",class="a"}', values: 9x40}
  - {series: 'queuetune_threshold_in_force{queue="q",class="a"}', values: 4x40}
  - {series: 'queuetune_shadow{queue="q"}', values: 1x40}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneNotObeyed
    exp_alerts: []
- name: QueuetuneModelMismatch fires
  interval: 1m
  input_series:
  - {series: 'queuetune_model_alarm{queue="q"}', values: 1x40}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneModelMismatch
    exp_alerts:
    - exp_labels: {queue: q, severity: warning}
      exp_annotations: {summary: Reality contradicts the model. The live page and queuetune_doubt give the cause.}
- name: QueuetuneModelMismatch is quiet
  interval: 1m
  input_series:
  - {series: 'queuetune_model_alarm{queue="q"}', values: '0x40'}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneModelMismatch
    exp_alerts: []
- name: QueuetuneGoalOutOfReach fires
  interval: 1m
  input_series:
  - {series: 'queuetune_doubt{queue="q",cause="goal"}', values: 1x40}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneGoalOutOfReach
    exp_alerts:
    - exp_labels: {queue: q, cause: goal, severity: warning}
      exp_annotations: {summary: This queue's goal is not sure to be met. The live page says why.}
- name: QueuetuneGoalOutOfReach is quiet
  interval: 1m
  input_series:
  - {series: 'queuetune_doubt{queue="q",cause="leak"}', values: 1x40}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneGoalOutOfReach
    exp_alerts: []
- name: QueuetuneRejectingMessages fires
  interval: 1m
  input_series:
  - {series: 'queuetune_rejected_messages_total{queue="q",reason="invalid"}', values: 0+5x40}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneRejectingMessages
    exp_alerts:
    - exp_labels: {queue: q, reason: invalid, severity: warning}
      exp_annotations: {summary: Messages are being skipped. The log says why.}
- name: QueuetuneRejectingMessages is quiet
  interval: 1m
  input_series:
  - {series: 'queuetune_rejected_messages_total{queue="q",reason="invalid"}', values: 5x40}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneRejectingMessages
    exp_alerts: []
- name: QueuetuneDamagedStream fires
  interval: 1m
  input_series:
  - {series: 'queuetune_stream_faults_total{queue="q",kind="gap"}', values: 0+20x40}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneDamagedStream
    exp_alerts:
    - exp_labels: {queue: q, severity: warning}
      exp_annotations: {summary: 'Events are lost or impossible, so no limit is moved.'}
- name: QueuetuneDamagedStream is quiet
  interval: 1m
  input_series:
  - {series: 'queuetune_stream_faults_total{queue="q",kind="gap"}', values: 0+1x40}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneDamagedStream
    exp_alerts: []
- name: QueuetuneConfigRefused fires
  interval: 1m
  input_series:
  - {series: queuetune_config_reload_failed, values: 1x40}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneConfigRefused
    exp_alerts:
    - exp_labels: {severity: warning}
      exp_annotations: {summary: The config file is bad. The next restart will fail.}
- name: QueuetuneConfigRefused is quiet
  interval: 1m
  input_series:
  - {series: queuetune_config_reload_failed, values: '0x40'}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneConfigRefused
    exp_alerts: []
- name: QueuetuneStateNotSaved fires
  interval: 1m
  input_series:
  - {series: queuetune_state_failing, values: 1x40}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneStateNotSaved
    exp_alerts:
    - exp_labels: {severity: warning}
      exp_annotations: {summary: 'State or records cannot be written. Is the disk full?'}
- name: QueuetuneStateNotSaved is quiet
  interval: 1m
  input_series:
  - {series: queuetune_state_failing, values: '0x40'}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneStateNotSaved
    exp_alerts: []
- name: QueuetuneRefusingMuch fires
  interval: 1m
  input_series:
  - {series: 'queuetune_events_total{queue="q",event="arrival"}', values: '0+100x40'}
  - {series: 'queuetune_events_total{queue="q",event="departure"}', values: '0+100x40'}
  - {series: 'queuetune_events_total{queue="q",event="drop"}', values: '0+6x40'}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneRefusingMuch
    exp_alerts:
    - exp_labels: {queue: q, severity: critical}
      exp_annotations: {summary: Over 5% of the requests are rejected. The live page says why.}
- name: QueuetuneRefusingMuch is quiet
  interval: 1m
  input_series:
  - {series: 'queuetune_events_total{queue="q",event="arrival"}', values: '0+100x40'}
  - {series: 'queuetune_events_total{queue="q",event="departure"}', values: '0+100x40'}
  - {series: 'queuetune_events_total{queue="q",event="drop"}', values: '0+5x40'}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneRefusingMuch
    exp_alerts: []
- name: QueuetuneSecondService fires
  interval: 1m
  input_series:
  - {series: 'queuetune_other_services', values: '1x40'}
  - {series: 'queuetune_shadow{queue="q"}', values: '0x40'}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneSecondService
    exp_alerts:
    - exp_labels: {severity: warning}
      exp_annotations: {summary: Another service uses the same broker. Only one of them commands each queue.}
- name: QueuetuneSecondService is quiet
  interval: 1m
  input_series:
  - {series: 'queuetune_other_services', values: '1x40'}
  - {series: 'queuetune_shadow{queue="q"}', values: '1x40'}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneSecondService
    exp_alerts: []
- name: QueuetuneUnhealthy fires
  interval: 1m
  input_series:
  - {series: 'queuetune_health{queue="q"}', values: '2x40'}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneUnhealthy
    exp_alerts:
    - exp_labels: {queue: q, severity: critical}
      exp_annotations: {summary: 'Requests are slow, fail, time out or are rejected, or there is an alarm. The live page says which.'}
- name: QueuetuneUnhealthy is quiet
  interval: 1m
  input_series:
  - {series: 'queuetune_health{queue="q"}', values: '1x40'}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneUnhealthy
    exp_alerts: []
- name: QueuetuneSlow fires
  interval: 1m
  input_series:
  - {series: 'queuetune_recent_latency_seconds{queue="q",statistic="mean"}', values: '4x40'}
  - {series: 'queuetune_usual_latency_seconds{queue="q"}', values: '1x40'}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneSlow
    exp_alerts:
    - exp_labels: {queue: q, severity: warning}
      exp_annotations: {summary: 'Requests take over three times as long as usual.'}
- name: QueuetuneSlow is quiet
  interval: 1m
  input_series:
  - {series: 'queuetune_recent_latency_seconds{queue="q",statistic="mean"}', values: '2x40'}
  - {series: 'queuetune_usual_latency_seconds{queue="q"}', values: '1x40'}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneSlow
    exp_alerts: []
- name: QueuetuneAdmitsAll fires
  interval: 1m
  input_series:
  - {series: 'queuetune_admit_all{queue="q"}', values: '1x40'}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneAdmitsAll
    exp_alerts:
    - exp_labels: {queue: q, severity: warning}
      exp_annotations: {summary: 'Admit all is still on, so nothing protects this queue.'}
- name: QueuetuneAdmitsAll is quiet
  interval: 1m
  input_series:
  - {series: 'queuetune_admit_all{queue="q"}', values: '0x40'}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneAdmitsAll
    exp_alerts: []
- name: QueuetuneDown fires when the target vanishes, though gates go on
  interval: 1m
  input_series:
  - {series: 'up{job="queuetune"}', values: '1x10 stale'}
  - {series: 'queuetune_health{job="app"}', values: '0x40'}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneDown
    exp_alerts:
    - exp_labels: {job: queuetune, severity: critical}
      exp_annotations: {summary: 'The service does not answer, or has gone. Gates that can tune themselves do so, and other queues keep their last limits.'}
- name: QueuetuneDown fires when nothing was ever scraped
  interval: 1m
  input_series: []
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneDown
    exp_alerts:
    - exp_labels: {job: queuetune, severity: critical}
      exp_annotations: {summary: 'The service does not answer, or has gone. Gates that can tune themselves do so, and other queues keep their last limits.'}
- name: QueuetuneDown is quiet where gates run without a service
  interval: 1m
  input_series:
  - {series: 'queuetune_health{job="app"}', values: '0x40'}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneDown
    exp_alerts: []
- name: QueuetuneRouteUnhealthy fires
  interval: 1m
  input_series:
  - {series: 'queuetune_route_health{queue="q", route="GET /pay"}', values: '2x40'}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneRouteUnhealthy
    exp_alerts:
    - exp_labels: {queue: q, route: GET /pay, severity: warning}
      exp_annotations: {summary: 'GET /pay hangs, fails, is slow or has requests rejected. The live page says which.'}
- name: QueuetuneRouteUnhealthy is quiet
  interval: 1m
  input_series:
  - {series: 'queuetune_route_health{queue="q", route="GET /pay"}', values: '0x40'}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneRouteUnhealthy
    exp_alerts: []
- name: QueuetuneFailing fires, also where most requests are rejected
  interval: 1m
  input_series:
  - {series: 'queuetune_route_jobs_total{queue="q", route="GET /pay"}', values: '0+600x40'}
  - {series: 'queuetune_route_rejected_total{queue="q", route="GET /pay"}', values: '0+590x40'}
  - {series: 'queuetune_route_failed_total{queue="q", route="GET /pay"}', values: '0+10x40'}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneFailing
    exp_alerts:
    - exp_labels: {queue: q, route: GET /pay, severity: critical}
      exp_annotations: {summary: 'Over 5% of the admitted requests to GET /pay end in an error.'}
- name: QueuetuneFailing is quiet at 1%
  interval: 1m
  input_series:
  - {series: 'queuetune_route_jobs_total{queue="q", route="GET /pay"}', values: '0+600x40'}
  - {series: 'queuetune_route_rejected_total{queue="q", route="GET /pay"}', values: '0+0x40'}
  - {series: 'queuetune_route_failed_total{queue="q", route="GET /pay"}', values: '0+6x40'}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneFailing
    exp_alerts: []
- name: QueuetuneFailing is quiet for one error in five minutes
  interval: 1m
  input_series:
  - {series: 'queuetune_route_jobs_total{queue="q", route="GET /pay"}', values: '0+1x40'}
  - {series: 'queuetune_route_rejected_total{queue="q", route="GET /pay"}', values: '0+0x40'}
  - {series: 'queuetune_route_failed_total{queue="q", route="GET /pay"}', values: '0+0.2x40'}
  alert_rule_test:
  - eval_time: 30m
    alertname: QueuetuneFailing
    exp_alerts: []
