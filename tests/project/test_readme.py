"""The README's figures are those of the published benchmarks."""

import re

import pytest

from tests.project.test_docs import ROOT, read

RATIO = r"(\d+(?:\.\d+)?)×"
CLAIMS = [line for line in read(ROOT / "README.md").splitlines() if re.search(RATIO, line)]


def section(page, anchor):
    """Returns the text from the heading with this anchor to the next heading of any level."""
    for part in re.split(r"(?m)^#+ ", read(ROOT / page)):
        heading = part.partition("\n")[0]
        if re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") == anchor:
            return part
    raise LookupError(f"{page} has no heading for #{anchor}.")


def published_ratios(text):
    """Returns, in their order, the ratios in sentences and those in the tables' `ratio` columns."""
    found, columns = [], []
    for line in text.splitlines():
        if not line.startswith("|"):
            found, columns = found + re.findall(RATIO, line), []
            continue
        cells = [cell.strip() for cell in line.split("|")]
        columns = columns or cells
        found += [cell for name, cell in zip(columns, cells, strict=False) if name == "ratio"]
    return found


def unpublished(claim):
    """Returns the ratios of a line that its linked section lacks, or has in another order."""
    link = re.search(r"\]\((docs/benchmarks/\w+\.md)#([\w-]+)\)", claim)
    assert link, "A line with a ratio must link to its section of docs/benchmarks/."
    rest = published_ratios(section(*link.groups()))
    missing = []
    for ratio in re.findall(RATIO, claim):
        if ratio in rest:
            rest = rest[rest.index(ratio) + 1 :]
        else:
            missing.append(ratio)
    return missing


@pytest.mark.parametrize("claim", CLAIMS, ids=lambda claim: claim.strip("| [")[:30])
def test_a_ratio_is_in_the_section_that_its_line_links_to(claim):
    assert unpublished(claim) == []


def test_a_changed_ratio_is_noticed():
    assert CLAIMS
    for claim in CLAIMS:
        assert unpublished(re.sub(RATIO, "98.76×", claim, count=1)) == ["98.76"]
