from swdb_native.base.memory import address_of
from swdb_native.plans import steps


def test_each_accessor_reads_its_own_field():
    knobs = steps.Knobs(*range(10, 10 + len(steps.Knobs._fields)))._replace(
        ordered=False, is_tuned=True
    )
    step = steps.pack(7, 8, steps.TRAVERSE, knobs)
    wanted = {"segment": 7, "allowed": 8, "method": steps.TRAVERSE, **knobs._asdict()}
    assert {name: getattr(steps, name)(address_of(step)) for name in wanted} == wanted
    assert len(step) == steps.STEP_BYTES
