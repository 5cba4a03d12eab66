groups:
  - name: stashbridge
    rules:
      - alert: StashbridgeDown
        expr: up{job=~"stashbridge.*"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"
          action: Check that the process is running and that its admin address is reachable.
      - alert: StashbridgeDisconnected
        expr: stashbridge_connected == 0 or stashbridge_worker_connected == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has no connection to RabbitMQ"
          action: Read the reason at /readyz, then check the broker, the network and the credentials.
      - alert: StashbridgeBreakerOpen
        expr: max by (target) (stashbridge_breaker_state) > 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: The breaker of {{ $labels.target }} is not closing
          action: Run "stashbridge status" and read the workers' logs. The breaker closes by itself once they recover.
      - alert: StashbridgeCallsFailing
        expr: sum by (target)
          (rate(stashbridge_calls_total{outcome=~"timeout|unavailable|no_route|no_workers|bad_reply"}[5m])) / sum by
          (target) (rate(stashbridge_calls_total[5m])) > 0.05
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Over 5% of calls to {{ $labels.target }} get no usable reply
          action: Run "stashbridge status", and see the reason in stashbridge_timeouts_total. For no_workers or no_route, start workers; for backlog, add some; for slow_handler, speed it up or raise the timeout; for broker or unavailable, check the broker; for bad_reply, the log names the field.
      - alert: StashbridgeOverloaded
        expr: sum by (target) (rate(stashbridge_calls_total{outcome="overloaded"}[5m])) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Calls to {{ $labels.target }} are being refused
          action: Add workers. Raise maxPending or the queue length only if the workers have time to spare.
      - alert: StashbridgeWorkerErrors
        expr: sum by (queue) (rate(stashbridge_worker_requests_total{outcome="error"}[5m])) / sum by (queue)
          (rate(stashbridge_worker_requests_total[5m])) > 0.05
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Over 5% of requests on {{ $labels.queue }} end in a 5xx
          action: Read the worker's log, which has each error with its stack.
      - alert: StashbridgeRequestParked
        expr: time() - max by (queue) (max_over_time(stashbridge_worker_last_parked_timestamp_seconds[1h])) < 3600
        labels:
          severity: warning
        annotations:
          summary: A request on {{ $labels.queue }} was parked in the last hour
          action: Run "stashbridge parked {{ $labels.queue }}" to see it and the reason. Fix the handler, then replay or drop it.
      - alert: StashbridgeReconnecting
        expr: increase(stashbridge_reconnects_total[10m]) > 5
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} keeps losing its connection"
          action: Look in the broker's log for missed heartbeats, and for a proxy that closes idle connections.
      - alert: StashbridgeStoreDown
        expr: stashbridge_store_up == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot reach its result store"
          action: Async and idempotent routes answer 503 until Redis is back. Outcomes wait in RabbitMQ meanwhile.
      - alert: StashbridgeHandlerHung
        expr: sum by (queue, instance) (stashbridge_worker_overdue_requests) > 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: A handler of {{ $labels.queue }} on {{ $labels.instance }} is overdue
          action: Restart the worker, and pass ctx.signal or a timeout to whatever the handler waits for.
      - alert: StashbridgeBlocked
        expr: stashbridge_blocked == 1 or stashbridge_worker_blocked == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: RabbitMQ has blocked {{ $labels.instance }}
          action: RabbitMQ has a memory or disk alarm. Free some, or drain its longest queues.
