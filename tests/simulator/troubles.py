"""What can make one member of a share slow. Each trouble lasts for as long as its `with` block."""

from contextlib import ExitStack, contextmanager

_FAST = 1e9


def afflict(machine, trouble, seconds):
    """From now on."""
    world, stack = machine.world, ExitStack()
    world.trace(machine, f"has {trouble.__name__} for {seconds:.2f} s")
    stack.enter_context(trouble(machine))
    machine.clock.after(seconds, stack.close)


@contextmanager
def _changed(machine, name, value):
    before = getattr(machine, name)
    setattr(machine, name, value)
    yield
    setattr(machine, name, before)


@contextmanager
def slow_link(machine):
    lines = {line: min(8 * line.rate, _FAST) for line in (machine.uplink, machine.downlink)}
    for line in lines:
        line.set_rate(machine.world.slow_rate)
    yield
    for line, rate in lines.items():
        line.set_rate(rate)


def heavy_loss(machine):
    return _changed(machine, "loss", 0.3)


def deafness(machine):
    return _changed(machine, "is_deaf", True)


def slow_disk(machine):
    return _changed(machine, "disk_time", 2)


def slow_hashing(machine):
    return _changed(machine, "hashing_time", 3.5)


def starved_processor(machine):
    return _changed(machine, "tick", 0.1)


def outage(machine):
    return _changed(machine, "is_cut_off", True)


@contextmanager
def hung_disk(machine):
    machine.hung_jobs = []
    yield
    machine.free_the_disk()


@contextmanager
def freezing(machine):
    machine.freeze()
    yield
    machine.thaw()


def stuttering(machine):
    """It runs for a moment between freezes, each too short for the others to give it up."""
    return _in_turns(machine, (machine.freeze, 1.8), (machine.thaw, 0.1))


def restarts(machine):
    def kill():
        if machine.session:
            machine.crash(noticed=True)

    return _in_turns(machine, (kill, 0.3), (machine.start, 1.2))


@contextmanager
def _in_turns(machine, harm, remedy):
    """Each is an action, and the seconds until the other's turn."""
    is_over = False

    def take(turn, other):
        if not is_over:
            turn[0]()
            machine.clock.after(turn[1], take, other, turn)

    take(harm, remedy)
    yield
    is_over = True
    remedy[0]()


TROUBLES = (
    *(slow_link, heavy_loss, deafness, outage, slow_disk, hung_disk, slow_hashing),
    *(starved_processor, freezing, stuttering, restarts),
)
