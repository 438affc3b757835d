import re
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "method.md"


def test_the_snippets_print_what_the_page_says(capsys):
    for snippet in re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL):
        exec(snippet, {})
    assert capsys.readouterr().out.splitlines() == ["sensor 2 [5.]", "2 True", "3 False"]
