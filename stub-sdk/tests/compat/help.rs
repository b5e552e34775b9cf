//! Compares a program's `--help` pages with those of a release. The tests of `steelyard` use it too.

use std::{collections::BTreeSet, fs, path::Path, process::Command};

/// The flags and environment variables that a help page defines.
fn options(page: &str) -> BTreeSet<&str> {
    let definitions = page.lines().map(str::trim_start).filter(|line| line.starts_with('-'));
    let flags = definitions.flat_map(|line| {
        line.split([' ', ',', '[', '=', '.'])
            .filter(|word| !word.is_empty())
            .take_while(|word| word.starts_with('-') && *word != "-")
    });
    let variables = page.split("[env: ").skip(1).filter_map(|rest| rest.split(['=', ']']).next());
    flags.chain(variables).collect()
}

/// `fixture` holds a page for each subcommand, after a line such as `$ stubctl list --help`.
pub fn assert_keeps_options(program: &str, fixture: &Path) {
    let pages = format!("\n{}", fs::read_to_string(fixture).unwrap());
    let pages = Vec::from_iter(pages.split("\n$ ").skip(1));
    assert!(pages.len() > 1, "{} has no subcommands", fixture.display());
    for page in pages {
        let (command, released) = page.split_once('\n').unwrap();
        let arguments = command.split(' ').skip(1);
        let output = Command::new(program).args(arguments).env_clear().output().unwrap();
        assert!(output.status.success(), "`{command}` failed: {output:?}");
        let current = String::from_utf8(output.stdout).unwrap();
        let missing = &options(released) - &options(&current);
        assert!(missing.is_empty(), "`{command}` has lost {missing:?}");
    }
}

#[test]
fn only_a_definition_counts_as_an_option() {
    let page = "Options:\n  -p, --port <PORT>  Unlike --host [env: PORT=]\n      --json\n";
    assert_eq!(options(page), ["--json", "--port", "-p", "PORT"].into());
}
