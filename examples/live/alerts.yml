# Rules for Prometheus. Scrape /metrics and evaluate these every 10 s, under the job name tcl-aggregator.
groups:
  - name: tcl-aggregator
    rules:
      - alert: ServiceDown
        expr: up{job="tcl-aggregator"} == 0 or tcl_healthy == 0
        for: 30s
        labels: { severity: page }
        annotations: { summary: The service is not steering the fleet. }
      - alert: NoMeters
        expr: tcl_alarm{cause="meters"} == 1
        labels: { severity: page }
        annotations: { summary: "No meter is heard, so nothing is earned." }
      - alert: NoDevices
        expr: tcl_alarm{cause="no_devices"} == 1
        labels: { severity: page }
        annotations: { summary: No device is reporting. }
      - alert: NoSignal
        expr: tcl_alarm{cause="no_signal"} == 1
        labels: { severity: page }
        annotations: { summary: "Capacity is committed, but no signal comes." }
      - alert: BandsRefused
        expr: tcl_alarm{cause="bands_refused"} == 1
        labels: { severity: page }
        annotations: { summary: The broker refuses the bands. }
      - alert: LowScore
        expr: tcl_score_ratio < tcl_pass_mark_ratio
        for: 10m
        labels: { severity: ticket }
        annotations: { summary: The running score is under the pass mark. }
      - alert: FewMeters
        expr: tcl_meter_coverage_ratio < 0.9
        for: 10m
        labels: { severity: ticket }
        annotations: { summary: Over a tenth of the fleet is not metered. }
      - alert: ManyOptOuts
        expr: tcl_opted_out_loads / tcl_loads > 0.2
        for: 10m
        labels: { severity: ticket }
        annotations: { summary: Over a fifth of the customers have opted out. }
      - alert: Alarm
        expr: tcl_alarm{cause!~"meters|no_devices|no_signal|bands_refused"} == 1
        for: 5m
        labels: { severity: ticket }
        annotations: { summary: The status page says what to do. }
