"""From the broker to a stream and back, losing nothing.

    intake -> journal -> stream queue -> stream -> outbox
                 ^  ^                       |        |
                 |  +------- timers --------+        |
                 +----------- checkpoint ------------+

The journal holds exactly the messages that no stored checkpoint covers. A checkpoint is stored, and
its messages removed, in one transaction, after the broker has acknowledged their outputs. So a
start replays the whole journal, and can only repeat outputs, never miss one.

`rules.Delivery` joins the parts into a state machine with no socket, thread or clock of its own.
`driver.Driver` runs it on an event loop.
"""
