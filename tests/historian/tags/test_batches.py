"""Batches stacked in one file keep their own clocks. Batch k logs 10·k, 10·k + 1... at 0, 1, 2 and 3 minutes."""

import pytest

import pharmaflow as pf
from pharmaflow.errors import InputError

SAMPLES = [(batch, minute, 10 * batch + minute) for batch in (1, 2, 3) for minute in range(4)]


def stacked(header, row, samples=SAMPLES):
    return "\n".join([header, *(row.format(k=k, t=t, x=x) for k, t, x in samples), ""])


STACKS = {
    "named": (stacked("Batch,t (min),x", "K{k},{t},{x}"), "Batch=K2"),
    "with a total": (stacked("Batch,t (min),x", "K{k},{t},{x}") + "Total,18,258\n", "Batch=K2"),
    "numbered": (stacked("t (min);x;Versuch", "{t};{x};{k}"), "Versuch=2"),
    "saved by NumPy": (stacked("# Experiment,t (min),x", "{k:.18e},{t:.18e},{x:.18e}"), "Experiment=2"),
    "by a setting": (stacked("Jacket (°C),t (min),x", "{k}0,{t},{x}"), "Jacket=20"),
    "sorted by time": (stacked("Run,t (min),x", "{k},{t},{x}", sorted(SAMPLES, key=lambda row: row[1])), "Run=2"),
    "newest first": (stacked("Run,t (min),x", "{k},{t},{x}", SAMPLES[::-1]), "Run=2"),
    "merged cells": (
        "Batch,t (min),x\n" + "".join(f"{'' if t else f'K{k}'},{t},{x}\n" for k, t, x in SAMPLES),
        "Batch=K2",
    ),
    "long": (stacked("Lot,Tag,t (min),Value", "00{k},x,{t},{x}\n00{k},y,{t},5"), "Lot=002"),
    "side by side in time": (stacked("Batch,Time,x", "K{k},2026-05-21 08:0{t}:00,{x}"), "Batch=K2"),
    "times of day": (stacked("Test,Time,x", "{k},08:1{t}:00,{x}"), "Test=2"),
    "no column": (stacked("t (min),x", "{t},{x}"), "run=2"),
    "no column, header again": (stacked("t (min),x", "{t},{x}").replace("\n0,", "\nt (min),x\n0,")[10:], "run=2"),
}


@pytest.mark.parametrize("form", STACKS)
def test_stacked_batches_are_refused_until_one_is_selected(read, form):
    text, condition = STACKS[form]
    with pytest.raises(InputError, match=f'3 batches.*--select.*"{condition.partition("=")[0]}='):
        read(text)
    tag = read(text, select=condition).tag("x")
    assert (tag.time.tolist(), tag.values.tolist()) == ([0, 60, 120, 180], [20, 21, 22, 23])


def test_the_report_lists_the_batches_and_keeps_their_samples_apart(save):
    summary = pf.read(save(STACKS["named"][0])).summary
    assert (summary["batch_column"], summary["batches"]) == ("Batch", ["K1", "K2", "K3"])
    assert {name: tag["mean"] for name, tag in summary["tags"].items()} == {
        f"Batch=K{batch}: x": 10 * batch + 1.5 for batch in (1, 2, 3)
    }


def test_a_batch_that_is_not_there_is_refused_with_the_nearest(read):
    with pytest.raises(InputError, match=r'select: no row has Batch="K22";.*"K2"'):
        read(STACKS["named"][0], select={"Batch": "K22"})
    with pytest.raises(InputError, match="is not COLUMN=VALUE"):
        read(STACKS["named"][0], select="K2")


def test_lots_that_follow_each_other_on_one_clock_are_one_record(read):
    export = read("t (s),Lot,x\n0,A,1\n1,A,2\n2,B,3\n2,B,3\n3,B,4\n4,A,5\n5,A,6\n")
    assert export.tag("x").values.tolist() == [1, 2, 3, 4, 5, 6]


def test_two_exports_that_overlap_are_one_record(read):
    rows = [f"{second},{second}.5\n" for second in range(12)]
    assert read("t (s),x\n" + "".join(rows[:8] + rows[1:])).tag("x").time.tolist() == list(range(12))
