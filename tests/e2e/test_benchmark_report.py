"""The benchmark's arithmetic and output, on made-up samples."""

from xml.etree import ElementTree

from results import Sample, Series, Target, chart, summarise, table_lines


def series(name, target, *values):
    return Series(name, target, [Sample(value, "IOPS") for value in values])


def test_a_ratio_is_the_median_of_each_rounds_and_a_miss_is_shown():
    row = summarise("reads & writes", series("ours", None, 50, 90, 400),
                    [series("fast", Target(0.8), 100, 100, 1000), series("slow", Target(2), 10, 30, 100)])
    assert row["peers"][0]["ratio"] == {"median": 0.5, "least": 0.4, "most": 0.9}
    fast, slow = table_lines(row).splitlines()
    assert "| 0.50 (0.40–0.90) | ≥ 0.8 **missed** |" in fast and slow.endswith("| ≥ 2 |")
    texts = [element.text for element in ElementTree.fromstring(chart([row]))]
    assert "reads & writes, against fast" in texts and "4.00 (target 2)" in texts


def test_a_limit_holds_for_the_worst_round():
    row = summarise("memory", series("ours", Target(256, at_most=True), 100, 200, 300), [])
    assert row["ours"]["target"] == {"at_most": 256, "met": False}
