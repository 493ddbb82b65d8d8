"""From the broker to a stream and back, losing nothing.

    intake -> journal -> lane -> stream -> outbox
                 ^                           |
                 +------- checkpoint --------+

The journal holds exactly the messages that no stored checkpoint covers. A checkpoint is stored, and
its messages removed, in one transaction, after the broker has acknowledged their outputs. So a
start replays the whole journal, and can only repeat outputs, never miss one.
"""
