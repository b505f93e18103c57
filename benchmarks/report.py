"""Prints results as Markdown, ready for the docs."""

import argparse


def table(headers, rows):
    print("\n| " + " | ".join(headers) + " |\n|---|" + "--:|" * (len(headers) - 1), flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def run_parts(description, parts):
    """A command line that runs the named functions, or all of them."""
    names = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(names)}")
    chosen = parser.parse_args().parts or names
    if unknown := set(chosen) - set(names):
        parser.error(f"there is no part {min(unknown)}")
    for name in chosen:
        names[name]()
