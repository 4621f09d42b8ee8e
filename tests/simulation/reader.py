"""A reader who asks the controller where every file is, and reads it from the agents' stores."""

from controller.placement.holders import least_copies
from controller.server import views
from protocol import ranges


def read_every_file(world):
    if not world.server or world.server.fleet.is_adopting:
        return
    fleet = world.server.fleet
    loop = world.server.runner.loop
    require = world.verdict.require
    is_everyone_there = all(map(world.is_connected, fleet.members))
    names = loop.catalog.names
    for name, file in zip(names, views.whereabouts(loop, names), strict=True):
        digest = bytes.fromhex(file.digest)
        require(world.files.names[digest] == name, "a reader was sent to another file")
        for holder, part in file.holders.items():
            if world.is_connected(tx := fleet.by_name[holder]):
                _read(world, tx.number, digest, part)
        if least_copies(file.holders, file.size):
            continue
        is_promised = name in world.disks.promised and is_everyone_there
        require(not is_promised, "a reader could not get a whole file")
        if name in world.disks.promised and fleet.has_called_the_roll:
            require(views.problems(loop), "a file is unreadable, and status does not say so")


def _read(world, tx, digest, part):
    is_there = not ranges.without(part, world.disks.held[tx].get(digest, ()))
    world.verdict.require(is_there, "`where` lists bytes that were dropped")
    for start, stop in part if is_there else ():
        content = world.agents[tx]._store.read(digest, start, stop)
        world.verdict.require(content == world.files.contents[digest][start:stop], "a reader got a mix of versions")
