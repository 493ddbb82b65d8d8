from types import SimpleNamespace

import msgpack
import pytest

from sigstream.demo.call import _listen
from sigstream.demo.scorecard import Scorecard
from sigstream.errors import UserError


async def test_a_warning_is_passed_on_and_only_a_refusal_ends_the_call(capsys):
    async def errors():
        topic = SimpleNamespace(value="sigstream/intercom/error/door")
        for code, reason in ("warning", "there is no echo"), ("bad_input", "the rate changed"):
            yield SimpleNamespace(
                topic=topic, payload=msgpack.packb({"code": code, "reason": reason})
            )

    with pytest.raises(UserError, match="the rate changed"):
        await _listen(SimpleNamespace(messages=errors()), Scorecard(None))
    assert capsys.readouterr().err == "warning: there is no echo\n"
