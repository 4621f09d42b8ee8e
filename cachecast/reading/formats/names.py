"""One requested name a line."""

from cachecast.reading.columns.headings import is_heading
from cachecast.reading.counting.tally import Tally
from cachecast.reading.sources.file import InputFile

NAMES = ("lines",)


def recognises(file: InputFile) -> bool:
    return True


def read(file: InputFile, tally: Tally) -> None:
    """Told that it is this format, it takes even a line that looks like a comment for a name."""
    tally.is_trace = True
    for block in file.blocks() if file.options.format else file.uncommented_blocks(only_at_start=True):
        names = [name for line in block.text.split("\n") if (name := line.strip())]
        if names and not tally.columns:
            is_headed = is_heading(names[0]) and names.count(names[0]) == 1
            tally.columns = {"name": names.pop(0) if is_headed else "the whole line"}
        tally.add_requests(names)
