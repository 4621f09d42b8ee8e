import pytest

from controller.server.operations import Operations
from protocol import codec, control


@pytest.mark.parametrize("command", control.COMMANDS)
def test_every_command_has_a_handler_and_an_answer_that_can_be_decoded(command):
    handlers = vars(Operations)["_answer"].dispatcher
    assert handlers.dispatch(command) is not handlers.dispatch(object)
    with pytest.raises(codec.BadMessage):
        codec.decode(codec.encode(1.5), command.answer_type())
