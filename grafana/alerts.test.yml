# promtool test rules alerts.test.yml
rule_files:
  - alerts.yml
tests:
  - interval: 1m
    input_series:
      - series: up{job="stashbridge-gateway",instance="a"}
        values: "0x20"
      - series: up{job="stashbridge-gateway",instance="b"}
        values: 1x20
    alert_rule_test:
      - eval_time: 0m
        alertname: StashbridgeDown
        exp_alerts: []
      - eval_time: 15m
        alertname: StashbridgeDown
        exp_alerts:
          - exp_labels:
              severity: critical
              instance: a
              job: stashbridge-gateway
            exp_annotations:
              summary: a cannot be scraped
              action: Check that the process is running and that its admin address is reachable.
  - interval: 1m
    input_series:
      - series: stashbridge_connected{instance="a"}
        values: "0x20"
      - series: stashbridge_worker_connected{instance="b"}
        values: 1x9 0 1x9
    alert_rule_test:
      - eval_time: 0m
        alertname: StashbridgeDisconnected
        exp_alerts: []
      - eval_time: 15m
        alertname: StashbridgeDisconnected
        exp_alerts:
          - exp_labels:
              severity: critical
              instance: a
            exp_annotations:
              summary: a has no connection to RabbitMQ
              action: Read the reason at /readyz, then check the broker, the network and the credentials.
  - interval: 1m
    input_series:
      - series: stashbridge_breaker_state{target="t"}
        values: 1 0.5 1x9 0.5 1x8
      - series: stashbridge_breaker_state{target="u"}
        values: "0x20"
    alert_rule_test:
      - eval_time: 0m
        alertname: StashbridgeBreakerOpen
        exp_alerts: []
      - eval_time: 15m
        alertname: StashbridgeBreakerOpen
        exp_alerts:
          - exp_labels:
              severity: critical
              target: t
            exp_annotations:
              summary: The breaker of t is not closing
              action: Run "stashbridge status" and read the workers' logs. The breaker closes by itself once they recover.
  - interval: 1m
    input_series:
      - series: stashbridge_calls_total{instance="a",target="t",outcome="timeout"}
        values: 0+10x20
      - series: stashbridge_calls_total{instance="a",target="t",outcome="ok"}
        values: 0+90x20
      - series: stashbridge_calls_total{target="u",outcome="timeout"}
        values: 0+1x20
      - series: stashbridge_calls_total{target="u",outcome="ok"}
        values: 0+99x20
    alert_rule_test:
      - eval_time: 0m
        alertname: StashbridgeCallsFailing
        exp_alerts: []
      - eval_time: 15m
        alertname: StashbridgeCallsFailing
        exp_alerts:
          - exp_labels:
              severity: warning
              target: t
            exp_annotations:
              summary: Over 5% of calls to t get no usable reply
              action: Run "stashbridge status", and see the reason in stashbridge_timeouts_total. For no_workers or no_route, start workers; for backlog, add some; for slow_handler, speed it up or raise the timeout; for broker or unavailable, check the broker; for bad_reply, the log names the field.
  - interval: 1m
    input_series:
      - series: stashbridge_calls_total{instance="a",target="t",outcome="overloaded"}
        values: 0+5x20
    alert_rule_test:
      - eval_time: 0m
        alertname: StashbridgeOverloaded
        exp_alerts: []
      - eval_time: 15m
        alertname: StashbridgeOverloaded
        exp_alerts:
          - exp_labels:
              severity: warning
              target: t
            exp_annotations:
              summary: Calls to t are being refused
              action: Add workers. Raise maxPending or the queue length only if the workers have time to spare.
  - interval: 1m
    input_series:
      - series: stashbridge_worker_requests_total{queue="q",outcome="error"}
        values: 0+10x20
      - series: stashbridge_worker_requests_total{queue="q",outcome="ok"}
        values: 0+90x20
    alert_rule_test:
      - eval_time: 0m
        alertname: StashbridgeWorkerErrors
        exp_alerts: []
      - eval_time: 15m
        alertname: StashbridgeWorkerErrors
        exp_alerts:
          - exp_labels:
              severity: warning
              queue: q
            exp_annotations:
              summary: Over 5% of requests on q end in a 5xx
              action: Read the worker's log, which has each error with its stack.
  - interval: 1m
    input_series:
      - series: stashbridge_reconnects_total{instance="a"}
        values: 0+1x20
      - series: stashbridge_reconnects_total{instance="b"}
        values: 0x10 1x9
    alert_rule_test:
      - eval_time: 0m
        alertname: StashbridgeReconnecting
        exp_alerts: []
      - eval_time: 15m
        alertname: StashbridgeReconnecting
        exp_alerts:
          - exp_labels:
              severity: warning
              instance: a
            exp_annotations:
              summary: a keeps losing its connection
              action: Look in the broker's log for missed heartbeats, and for a proxy that closes idle connections.
  - interval: 1m
    input_series:
      - series: stashbridge_store_up{instance="a"}
        values: "0x20"
      - series: stashbridge_store_up{instance="b"}
        values: 1x20
    alert_rule_test:
      - eval_time: 0m
        alertname: StashbridgeStoreDown
        exp_alerts: []
      - eval_time: 15m
        alertname: StashbridgeStoreDown
        exp_alerts:
          - exp_labels:
              severity: critical
              instance: a
            exp_annotations:
              summary: a cannot reach its result store
              action: Async and idempotent routes answer 503 until Redis is back. Outcomes wait in RabbitMQ meanwhile.
  - interval: 1m
    input_series:
      # The series first appears when the request is parked, and its process is gone five minutes later.
      - series: stashbridge_worker_last_parked_timestamp_seconds{queue="q",instance="a"}
        values: _x10 600x5 stale
    alert_rule_test:
      - eval_time: 5m
        alertname: StashbridgeRequestParked
        exp_alerts: []
      - eval_time: 30m
        alertname: StashbridgeRequestParked
        exp_alerts:
          - exp_labels:
              severity: warning
              queue: q
            exp_annotations:
              summary: A request on q was parked in the last hour
              action: Run "stashbridge parked q" to see it and the reason. Fix the handler, then replay or drop it.
      - eval_time: 71m
        alertname: StashbridgeRequestParked
        exp_alerts: []
  - interval: 1m
    input_series:
      - series: stashbridge_worker_overdue_requests{queue="q",instance="a"}
        values: 0x4 2x15
      - series: stashbridge_worker_blocked{instance="a"}
        values: 0x4 1x15
      - series: stashbridge_blocked{instance="b"}
        values: "0x20"
    alert_rule_test:
      - eval_time: 3m
        alertname: StashbridgeHandlerHung
        exp_alerts: []
      - eval_time: 15m
        alertname: StashbridgeHandlerHung
        exp_alerts:
          - exp_labels:
              severity: warning
              queue: q
              instance: a
            exp_annotations:
              summary: A handler of q on a is overdue
              action: Restart the worker, and pass ctx.signal or a timeout to whatever the handler waits for.
      - eval_time: 15m
        alertname: StashbridgeBlocked
        exp_alerts:
          - exp_labels:
              severity: critical
              instance: a
            exp_annotations:
              summary: RabbitMQ has blocked a
              action: RabbitMQ has a memory or disk alarm. Free some, or drain its longest queues.
