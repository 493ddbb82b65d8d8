mqtt:
  sensor:
    - name: Kitchen temperature, filtered
      unique_id: sigstream_rooms_kitchen
      device_class: temperature
      state_class: measurement
      unit_of_measurement: "°C"
      state_topic: sigstream/rooms/estimate/kitchen
      # x has a row for each sample and a column for each state.
      value_template: >-
        {% set x = value_json.x[-1][0] %}{{ none if x is none else x | round(2) }}
      availability_topic: sigstream/_status/sigstream
