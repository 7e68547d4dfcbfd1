# Prometheus alert rules for softsense. They expect a scrape job named softsense.
# The waits suit samples that are seconds apart; lengthen them for slower sensors.
groups:
  - name: softsense
    rules:
      - alert: SoftsenseDown
        expr: up{job="softsense"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. Check the service, and the scrape's token."

      - alert: SoftsenseJournalFailed
        expr: softsense_store_writable == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot write its journal. Check the disk."

      - alert: SoftsenseDiskFilling
        expr: count by (instance) (softsense_problem{code="disk_filling"})
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} will fill its disk within 30 days. Set a retention, or make room."

      - alert: SoftsensePlantUnreachable
        expr: softsense_plant_connected == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.sensor }} has no OPC UA session. Check the server and the network."

      - alert: SoftsensePlantFlapping
        expr: changes(softsense_plant_connected[15m]) >= 6
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.sensor }} keeps losing its OPC UA session. The log says why."

      # A unit that is down is no fault of the sensor's, and a lost plant has its own alert.
      - alert: SoftsenseQualityBad
        expr: >
          softsense_quality == 2
          unless on (instance, sensor) softsense_reason{code=~"unit_down|plant_unreachable"}
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.sensor }} has no usable estimate. The dashboard says why."

      - alert: SoftsenseHealthAlarm
        expr: >
          softsense_reason{code=~"frozen|drift|innovations_large|not_white|worse_than_hold_last|std_high|lab_overdue|particles_collapsed"}
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.sensor }}: {{ $labels.code }} on {{ $labels.signal }}. The dashboard says what to check."

      # An online reading is set aside for a few samples only, so one that lasts is a lab result.
      - alert: SoftsenseResultSetAside
        expr: softsense_reason{code="set_aside"}
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.sensor }}: a {{ $labels.signal }} result is set aside. Correct it, or overrule the gate."

      - alert: SoftsenseProblem
        expr: softsense_problem{code!~"store_failed|disk_filling"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.sensor }}: {{ $labels.code }}. Its status names the tag or the file."

      - alert: SoftsenseSamplesMissed
        expr: increase(softsense_missed_samples_total[15m]) > 0.1 * increase(softsense_samples_total[15m])
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.sensor }} keeps missing samples. Check the load on the server and the service."
