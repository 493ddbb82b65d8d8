asyncapi: 3.0.0
info:
  title: sigstream
  version: "1"
  description: >-
    The service's topics. A payload is JSON or MessagePack, with the same fields in both. The
    schemas show JSON; in MessagePack, samples may be binary. Inputs may also come in the other
    formats that a pipeline's payload key names.
defaultContentType: application/json

channels:
  input:
    address: null
    description: Any topic that matches a pipeline's input filter.
    messages:
      reading:
        payload:
          description: The pipeline's fields and timestamp are further keys of the object.
          anyOf:
            - type: [number, string, array, "null"]
            - type: object
              properties:
                seq: {type: integer, minimum: 0}
                rate: {type: number, exclusiveMinimum: 0}
                channels: {type: [integer, object]}
                dtype:
                  enum: [int8, int16, int24, int32, uint8, uint16, uint32, float32, float64, ulaw, alaw]
  relearn:
    address: sigstream/_control/{pipeline}/relearn/{stream}
    description: Any message makes the stream's detectors start learning again.
    parameters: &parameters
      pipeline: {description: The pipeline's name in the config.}
      stream:
        description: >-
          What the input's wildcards matched and the values of stream_by, or main. It may hold
          slashes.
    messages:
      relearn: {payload: {}}
  audio:
    address: sigstream/{pipeline}/audio/{stream}
    description: A pipeline's audio_topic takes the place of this address.
    parameters: *parameters
    messages:
      audio: {payload: {$ref: "#/components/schemas/audio"}}
      wav: {contentType: audio/wav, payload: &bytes {type: string, format: binary}}
      pcm: {contentType: application/octet-stream, payload: *bytes}
  estimate:
    address: sigstream/{pipeline}/estimate/{stream}
    parameters: *parameters
    messages:
      estimate: {payload: {$ref: "#/components/schemas/estimate"}}
      flat: {payload: {$ref: "#/components/schemas/flat"}}
  smoothed:
    address: sigstream/{pipeline}/smoothed/{stream}
    parameters: *parameters
    messages:
      smoothed: {payload: {$ref: "#/components/schemas/smoothed"}}
      flat: {payload: {$ref: "#/components/schemas/flat"}}
  decision:
    address: sigstream/{pipeline}/decision/{stream}
    parameters: *parameters
    messages:
      decision: {payload: {$ref: "#/components/schemas/decision"}}
  trace:
    address: sigstream/{pipeline}/trace/{stream}
    parameters: *parameters
    messages:
      trace: {payload: {$ref: "#/components/schemas/trace"}}
      flat: {payload: {$ref: "#/components/schemas/flat"}}
  error:
    address: sigstream/{pipeline}/error/{stream}
    parameters: *parameters
    messages:
      error: {payload: {$ref: "#/components/schemas/error"}}
  status:
    address: sigstream/_status/{client}
    parameters:
      client: {description: The service's MQTT client id.}
    messages:
      status:
        contentType: text/plain
        payload: {$ref: "#/components/schemas/status"}

operations:
  receiveInput: {action: receive, channel: {$ref: "#/channels/input"}, bindings: &qos1 {mqtt: {qos: 1}}}
  receiveRelearn: {action: receive, channel: {$ref: "#/channels/relearn"}, bindings: *qos1}
  sendAudio: {action: send, channel: {$ref: "#/channels/audio"}, bindings: *qos1}
  sendEstimate: {action: send, channel: {$ref: "#/channels/estimate"}, bindings: *qos1}
  sendSmoothed: {action: send, channel: {$ref: "#/channels/smoothed"}, bindings: *qos1}
  sendDecision: {action: send, channel: {$ref: "#/channels/decision"}, bindings: *qos1}
  sendTrace: {action: send, channel: {$ref: "#/channels/trace"}, bindings: *qos1}
  sendError: {action: send, channel: {$ref: "#/channels/error"}, bindings: *qos1}
  sendStatus:
    action: send
    channel: {$ref: "#/channels/status"}
    bindings: {mqtt: {qos: 1, retain: true}}

components:
  schemas:
    audio:
      type: object
      required: [v, seq, rate, dtype, samples, erle_db, delay_ms]
      properties:
        v: &v {const: 1}
        seq: &seq
          type: integer
          minimum: 0
          description: Counts each stream's messages of this kind. Take each value once.
        rate: {type: number}
        dtype: {enum: [int8, int16, int24, int32, float32, float64]}
        samples: &numbers {type: array, items: {type: number}}
        erle_db: &number {type: [number, "null"]}
        delay_ms: *number
    estimate:
      type: object
      required: [v, seq, t, names, x, std, loglik]
      properties:
        v: *v
        seq: *seq
        t: *numbers
        names: &names {type: array, items: {type: string}}
        x: &rows
          type: array
          description: A row for each sample, and a column for each name.
          items: {type: array, items: *number}
        std: *rows
        loglik: *number
        gated: &gated
          type: array
          description: With a gate, whether it refused each sample.
          items: {type: boolean}
        late: &late
          type: array
          description: Whether each sample came after a newer one. Absent if none did.
          items: {type: boolean}
    smoothed:
      type: object
      required: [v, seq, t, names, x, std]
      properties:
        v: *v
        seq: *seq
        t: *numbers
        names: *names
        x: *rows
        std: *rows
        method: {enum: [rts, fft, ntt, cyclic, circulant], description: The one that was used.}
        fallback: {type: [string, "null"], description: "Why it is not the one asked for, if so."}
        gated: *gated
        late: *late
    flat:
      type: object
      description: One sample, with shape = "flat". Each state has a key NAME, and one NAME_std.
      required: [v, seq, t]
      properties:
        v: *v
        seq: *seq
        t: {type: number}
        gated: {type: boolean}
        late: {type: boolean}
      additionalProperties: *number
    decision:
      type: object
      required: [v, seq, t, decision, llr, samples]
      properties:
        v: *v
        seq: *seq
        t: {type: number}
        decision:
          type: string
          description: The name of the hypothesis, or anomaly, normal or abnormal.
        llr:
          type: number
          description: The log-likelihood ratio, h1 over h2, or the logarithm of the test's statistic.
        samples: {type: integer}
        field: {type: string, description: "From a detector that learns, the one that weighed most."}
    trace:
      type: object
      required: [v, seq, t, llr, names, x]
      properties:
        v: *v
        seq: *seq
        t: *numbers
        llr: *numbers
        names: *names
        x: *rows
    error:
      type: object
      required: [v, seq, reason, code, topic, payload]
      properties:
        v: *v
        seq: *seq
        reason: {type: string}
        code: {enum: [malformed, field, time, limit, refused, failure, warning]}
        topic: {type: string}
        payload: {type: string, description: The start of the input's payload.}
    status:
      enum: [online, offline]
