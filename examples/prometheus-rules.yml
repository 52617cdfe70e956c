# Alerts for daemons that Prometheus scrapes as the job "sixport".
groups:
  - name: sixport
    rules:
      - alert: SixportDown
        expr: up{job="sixport"} == 0 or sixport_loop_stalled == 1
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} does not answer, or has stalled"}

      # A flagged or stale value has no sample, so a rule on the value alone would fall silent.
      - alert: SixportReadingsBad
        expr: count by (job, instance) (sixport_reading_quality != 0)
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} has no good reading at {{ $value }} frequencies"}

      - alert: SixportResultBad
        expr: sixport_result_quality != 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} has no good {{ $labels.result }}"}

      - alert: SixportAlarm
        expr: sixport_alarm_active == 1
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has raised {{ $labels.alarm }}"}

      - alert: SixportAlarmBlind
        expr: sixport_alarm_unknown == 1
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} cannot judge {{ $labels.alarm }}"}

      - alert: SixportBrokerAway
        expr: sixport_broker_up == 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} cannot reach its broker, and is spooling"}

      - alert: SixportLosingReadings
        expr: increase(sixport_dropped_total[15m]) > 0
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} has dropped readings"}
