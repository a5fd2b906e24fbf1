# Example Prometheus alerts for d1cn. Scrape each host's admin listener as the job "d1cn", with
# authorization.credentials_file set to a copy of its admin.token.
groups:
  - name: d1cn
    rules:
      - alert: D1cnObjectsLost
        expr: max(d1cn_objects{safety="lost"}) > 0
        labels: { severity: page }
        annotations: { summary: "{{ $value }} objects have no known good copy" }
      - alert: D1cnObjectsAtOneCopy
        expr: max(d1cn_objects_stranded) > 0
        for: 1h
        labels: { severity: ticket }
        annotations: { summary: "{{ $value }} objects have one copy and no node to take another" }
      - alert: D1cnNoMajority
        expr: max(d1cn_in_majority) == 0 or absent(d1cn_in_majority)
        for: 1m
        labels: { severity: page }
        annotations: { summary: "No host is in step with a majority" }
      - alert: D1cnHostOut
        expr: up{job="d1cn"} == 0 or d1cn_in_majority == 0
        for: 5m
        labels: { severity: ticket }
        annotations: { summary: "{{ $labels.instance }} is down or cut off" }
      - alert: D1cnDiskFull
        expr: d1cn_disk_full == 1
        labels: { severity: page }
        annotations: { summary: "{{ $labels.instance }} refuses writes for lack of room" }
      - alert: D1cnHostAtFault
        expr: d1cn_problems{cause=~"store_damaged|host_diverged|clock_skew"} > 0
        labels: { severity: page }
        annotations: { summary: "{{ $labels.instance }} lists {{ $labels.cause }}" }
      - alert: D1cnNodeDown
        expr: max by (node) (d1cn_node_up) == 0
        for: 6h
        labels: { severity: ticket }
        annotations: { summary: "{{ $labels.node }} has been down for hours" }
      - alert: D1cnNeedsAPerson
        expr: max by (cause) (d1cn_problems{cause=~"node_suspected|bad_original|harvest_failing|harvest_gap|notice_failing|audit_overdue|certificate_expiring|hosts_differ"}) > 0
        for: 1h
        labels: { severity: ticket }
        annotations: { summary: "{{ $value }} problems of the cause {{ $labels.cause }}" }
      - alert: D1cnActorsRestarting
        expr: increase(d1cn_actor_restarts_total[15m]) > 10
        labels: { severity: ticket }
        annotations: { summary: "Actors on {{ $labels.instance }} keep failing" }
      - alert: D1cnIndexBehind
        expr: d1cn_index_lag_changes > 0 and delta(d1cn_index_lag_changes[1h]) >= 0
        for: 6h
        labels: { severity: ticket }
        annotations: { summary: "The search index on {{ $labels.instance }} is not catching up" }
