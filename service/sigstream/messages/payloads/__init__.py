"""The kinds of payload besides JSON and MessagePack, a module each."""
