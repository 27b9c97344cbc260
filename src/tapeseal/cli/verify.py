"""`tapeseal verify`."""

from pathlib import Path

import click

from tapeseal.cli.output import each_file, format_option, paths_argument, trust_from, trust_option


@click.command()
@paths_argument
@trust_option
@format_option()
def verify(paths: tuple[str, ...], trust: tuple[str, ...], style: str) -> None:
    """Check that cassettes are intact, and say who signed them.

    With --trust, signers are named, and a cassette that none of them signed fails.

    \b
    Example:
      tapeseal verify tests
    """
    from tapeseal.cassette.document import keys_of, read_cassette, requests_of
    from tapeseal.cassette.sshsig import fingerprint
    from tapeseal.tape.explain import count

    trusted = trust_from(trust)

    def verify_one(path: Path) -> tuple[str, dict[str, object]]:
        cassette = read_cassette(path, trust=trusted, require_integrity=True)
        requests_of(cassette)
        names = {signer.key: signer.name for signer in trusted.vouching(keys_of(cassette))} if trusted else {}
        signers = [{"fingerprint": fingerprint(key), "trustedAs": names.get(key)} for key in keys_of(cassette)]
        unnamed = "not trusted" if trusted else "trust not checked"
        who = [f"{signer['fingerprint']} ({signer['trustedAs'] or unnamed})" for signer in signers]
        line = f"{count(len(cassette.entries), 'call')}, {cassette.origin}, "
        details = {"origin": cassette.origin, "entries": len(cassette.entries), "signers": signers}
        return line + (f"signed by {' and '.join(who)}" if who else "unsigned"), {**details}

    each_file(paths, style, verify_one, "intact and trusted" if trusted else "intact")
