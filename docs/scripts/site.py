"""MkDocs hooks that make pages of the README, the notebooks, the workflows and the docstrings."""

import base64
import inspect
import json
import os
import re
from pathlib import Path

from mkdocs.structure.files import File

import cyclogrid as cg

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
STAGES = {
    "reading": "Read",
    "simulate": "Simulate",
    "prepare": "Check",
    "forecasting": "Forecast",
    "verify": "Score",
    "spatial": "Map",
    "export": "Save",
    "plot": "Plot",
    "study": "Run a study",
    "explorer": "Explore",
    "core": "Sun, damage and errors",
}


def public_objects(module=cg, prefix="cg"):
    for name in module.__all__:
        member = getattr(module, name)
        if inspect.ismodule(member):
            yield from public_objects(member, f"{prefix}.{name}")
        else:
            yield f"{prefix}.{name}", member


PUBLIC = dict(public_objects())


def on_config(config):
    sections = {title: pages for section in config.nav for title, pages in section.items()}
    sections["Notebooks"] += [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]
    sections["API"] += [f"api/{stage}.md" for stage in STAGES]


def on_files(files, config):
    contents = {"index.md": (ROOT / "README.md").read_text(encoding="utf-8")}
    for path in [ROOT / "CITATION.cff", *ROOT.glob("notebooks/[!.]*.*"), *ROOT.glob("workflows/*.*")]:
        contents[path.relative_to(ROOT).as_posix()] = path.read_bytes()
    for path in NOTEBOOKS:
        contents |= notebook_files(path)
    contents |= {f"api/{stage}.md": api_page(stage) for stage in STAGES}
    for name, content in contents.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown, page, **_):
    """Links are written for the repository, where docs/ is one folder among others."""
    folder = Path(page.file.src_uri).parent
    written_in = folder if page.file.generated_by else "docs" / folder

    def moved(link):
        target = Path(os.path.normpath(written_in / link[1])).as_posix().removeprefix("docs/")
        target = re.sub(r"^README\.md$", "index.md", re.sub(r"\.ipynb$", ".md", target))
        return f"]({Path(os.path.relpath(target, folder)).as_posix()}"

    def to_api(name):
        member = PUBLIC.get(f"cg.{name[1] or name[2]}")
        return f"[{name[0]}][{member.__module__}.{member.__name__}]" if member else name[0]

    markdown = re.sub(r"\]\((?!https?:|#)([^)#\s]+)", moved, markdown)
    markdown = re.sub(r"(?<!\[)`(?:cg\.([\w.]+)|([\w.]+)\([^`\n]*\))`", to_api, markdown)
    markdown = re.sub(r"`[^`\n]+`", lambda code: code[0].replace(r"\|", "|"), markdown)
    return markdown.replace("<details>", "<details markdown>")


def api_page(stage):
    page = f"# {STAGES[stage]}\n"
    for name, member in PUBLIC.items():
        if member.__module__.split(".")[1] == stage:
            # A class may describe its fields together.
            checks = {"warn_unknown_params": not inspect.isclass(member), "warn_missing_types": False}
            options = {"heading": name, "toc_label": name, "docstring_options": checks}
            page += f"\n::: {member.__module__}.{member.__name__}\n    options: {json.dumps(options)}\n"
    return page


def notebook_files(path):
    """A notebook's page, and the pictures on it."""
    parts, files = [], {}
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        for output in cell.get("outputs", []):
            data = output.get("data") or {"text/plain": output["text"]}
            if "image/png" in data:
                name = f"{path.stem}_{len(files)}.png"
                files[f"notebooks/{name}"] = base64.b64decode(data["image/png"])
                parts.append(f"![The figure that this cell draws]({name})")
            else:
                parts.append(f"```text\n{''.join(data['text/plain']).rstrip()}\n```")
    parts.append(f'<a href="{path.name}" download>Download this notebook</a>')
    return files | {f"notebooks/{path.stem}.md": "\n\n".join(parts)}
