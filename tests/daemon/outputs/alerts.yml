# For promtool: each series is healthy for five minutes, and then goes wrong.
rule_files: [../../../examples/prometheus-rules.yml]
tests:
  - interval: 1m
    input_series: [{series: 'up{job="sixport",instance="pi"}', values: "1x4 0x15"}]
    alert_rule_test:
      - {eval_time: 4m, alertname: SixportDown, exp_alerts: []}
      - eval_time: 16m
        alertname: SixportDown
        exp_alerts:
          - exp_labels: {job: sixport, instance: pi, severity: critical}
            exp_annotations: {summary: "pi does not answer, or has stalled"}
  - interval: 1m
    input_series: [{series: 'sixport_loop_stalled{job="sixport",instance="pi"}', values: "0x4 1x15"}]
    alert_rule_test:
      - {eval_time: 4m, alertname: SixportDown, exp_alerts: []}
      - eval_time: 16m
        alertname: SixportDown
        exp_alerts:
          - exp_labels: {job: sixport, instance: pi, severity: critical}
            exp_annotations: {summary: "pi does not answer, or has stalled"}
  - interval: 1m
    input_series: [{series: 'sixport_reading_quality{job="sixport",instance="pi",freq_hz="2400000000"}', values: "0x4 16384x15"}]
    alert_rule_test:
      - {eval_time: 4m, alertname: SixportReadingsBad, exp_alerts: []}
      - eval_time: 16m
        alertname: SixportReadingsBad
        exp_alerts:
          - exp_labels: {job: sixport, instance: pi, severity: critical}
            exp_annotations: {summary: pi has no good reading at 1 frequencies}
  - interval: 1m
    input_series: [{series: 'sixport_result_quality{job="sixport",instance="pi",result="resonance"}', values: "0x4 8192x15"}]
    alert_rule_test:
      - {eval_time: 4m, alertname: SixportResultBad, exp_alerts: []}
      - eval_time: 16m
        alertname: SixportResultBad
        exp_alerts:
          - exp_labels: {job: sixport, instance: pi, severity: critical, result: resonance}
            exp_annotations: {summary: pi has no good resonance}
  - interval: 1m
    input_series: [{series: 'sixport_alarm_active{job="sixport",instance="pi",alarm="drift"}', values: "0x4 1x15"}]
    alert_rule_test:
      - {eval_time: 4m, alertname: SixportAlarm, exp_alerts: []}
      - eval_time: 16m
        alertname: SixportAlarm
        exp_alerts:
          - exp_labels: {job: sixport, instance: pi, severity: warning, alarm: drift}
            exp_annotations: {summary: pi has raised drift}
  - interval: 1m
    input_series: [{series: 'sixport_broker_up{job="sixport",instance="pi"}', values: "1x4 0x15"}]
    alert_rule_test:
      - {eval_time: 4m, alertname: SixportBrokerAway, exp_alerts: []}
      - eval_time: 16m
        alertname: SixportBrokerAway
        exp_alerts:
          - exp_labels: {job: sixport, instance: pi, severity: warning}
            exp_annotations: {summary: "pi cannot reach its broker, and is spooling"}
  - interval: 1m
    input_series: [{series: 'sixport_dropped_total{job="sixport",instance="pi"}', values: "0x4 8x15"}]
    alert_rule_test:
      - {eval_time: 4m, alertname: SixportLosingReadings, exp_alerts: []}
      - eval_time: 16m
        alertname: SixportLosingReadings
        exp_alerts:
          - exp_labels: {job: sixport, instance: pi, severity: critical}
            exp_annotations: {summary: pi has dropped readings}
  - interval: 1m
    input_series: [{series: 'sixport_alarm_unknown{job="sixport",instance="pi",alarm="wet"}', values: "0x4 1x15"}]
    alert_rule_test:
      - {eval_time: 8m, alertname: SixportAlarmBlind, exp_alerts: []}
      - eval_time: 11m
        alertname: SixportAlarmBlind
        exp_alerts:
          - exp_labels: {job: sixport, instance: pi, severity: critical, alarm: wet}
            exp_annotations: {summary: pi cannot judge wet}
