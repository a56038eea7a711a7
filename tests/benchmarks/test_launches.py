from benchmarks.launches import Program

TEXT = """HloModule m

%short (p: s32[]) -> s32[] {
  ROOT %a = s32[] fusion(%p), calls=%fused
}

%yes (p: s32[]) -> s32[] {
  %a = s32[] copy(%p)
  ROOT %b = s32[] fusion(%a), calls=%fused
}

%no (p: s32[]) -> s32[] {
  ROOT %a = s32[] bitcast(%p)
}

%step.1 (p: s32[]) -> s32[] {
  %a = s32[] conditional(%p), branch_computations={%no, %yes}
  ROOT %b = s32[] while(%a), body=%short, {"known_trip_count":{"n":"5"}}
}

ENTRY %main (p: s32[]) -> s32[] {
  %a = s32[] while(%p), body=%short, {"known_trip_count":{"n":"9"}}
  %b = s32[] while(%a), body=%step.1, metadata={op_name="f/jvp(steps)/while"}
  ROOT %c = s32[] while(%b), body=%short, metadata={op_name="f/steps/g/while"}
}
"""


def test_branches_count_once_and_known_loops_in_full():
    program = Program(TEXT)
    assert program.loop_in("steps") == (2 + 5, 2)
    assert program.loop_in("other") is None and len([*program.loops()]) == 4
