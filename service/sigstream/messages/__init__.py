"""What goes over the wire: payloads into samples, and events into payloads."""
