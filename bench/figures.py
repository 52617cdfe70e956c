"""One way to print a measured figure beside its target."""


def show(label: str, value: str, target: str = "", met: bool | None = None) -> None:
    verdict = {None: "", True: "met", False: "MISSED"}[met]
    print(f"  {label:<58} {value:>16}  {target:<22} {verdict}".rstrip(), flush=True)
