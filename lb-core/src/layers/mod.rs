//! Checks that imports go one way, in `lb-core` and in `app`.

mod imports;

use std::{collections::BTreeSet, fs, path::Path};

use imports::{Import, OWN_FILE, Sources};

/// `docs/architecture.md` has a table of the layers of each of these folders.
const ORDERED: [&str; 4] = ["lb-core/src", "lb-core/src/registry", "lb-core/src/proxy", "app/src"];
/// No cycle is allowed in these folders, or in any folder inside them.
const ACYCLIC: [&str; 3] = ["lb-core/src/registry", "lb-core/src/proxy", "app/src"];

fn workspace() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/.."))
}

fn all_imports() -> Vec<Import> {
    let read = |root| Sources::read(workspace(), root).imports();
    ["lb-core/src", "app/src"].into_iter().flat_map(read).collect()
}

/// The rows of the folder's table, each with the modules in its first cell.
fn documented_layers(folder: &str) -> Vec<Vec<String>> {
    let page = fs::read_to_string(workspace().join("docs/architecture.md")).unwrap();
    let table = page.split(&format!("| in `{folder}` |")).nth(1).expect(folder);
    let rows = table.lines().skip(2).take_while(|row| row.starts_with('|'));
    let names = |row: &str| {
        let quoted = row.split('|').nth(1).unwrap().split('`').skip(1).step_by(2);
        quoted.map(|name| name.trim_end_matches('/').trim_end_matches(".rs").to_owned()).collect()
    };
    rows.map(names).collect()
}

/// The imports that are part of a cycle between the children of one folder.
fn in_cycles(imports: &[Import]) -> Vec<&Import> {
    let leads_back = |import: &&Import| {
        let (mut seen, mut next) = (BTreeSet::new(), vec![&import.to]);
        while let Some(module) = next.pop() {
            if seen.insert(module) {
                let onward =
                    imports.iter().filter(|it| it.folder == import.folder && it.from == *module);
                next.extend(onward.map(|it| &it.to));
            }
        }
        seen.contains(&import.from)
    };
    imports.iter().filter(leads_back).collect()
}

#[test]
fn each_module_uses_only_the_layers_below_it() {
    let imports = all_imports();
    for folder in ORDERED {
        let layers = documented_layers(folder);
        let row = |module: &String| layers.iter().position(|names| names.contains(module));
        let inside =
            Vec::from_iter(imports.iter().filter(|it| it.folder == folder && it.from != OWN_FILE));
        assert!(!inside.is_empty(), "found no imports in {folder}");
        for import in inside {
            let (Some(from), Some(to)) = (row(&import.from), row(&import.to)) else {
                panic!("{import}, and docs/architecture.md does not list both");
            };
            assert!(from < to, "{import}, which is not below it in docs/architecture.md");
            assert_ne!(import.to, "middleware", "{import}, which is behind its own feature");
        }
    }
}

#[test]
fn no_folder_has_an_import_cycle() {
    let mut imports = all_imports();
    imports.retain(|import| ACYCLIC.iter().any(|folder| import.folder.starts_with(folder)));
    let cycles = Vec::from_iter(in_cycles(&imports).into_iter().map(Import::to_string));
    assert!(cycles.is_empty(), "these imports form cycles:\n{}", cycles.join("\n"));
}

#[test]
fn a_cycle_is_found_through_any_form_of_import() {
    let cycles = |closing_file: &str| {
        let files = [
            ("lib.rs", "mod a; mod b; mod c; pub use a::Thing as Alias;"),
            ("a/mod.rs", "mod inner; pub struct Thing; fn f() { inner::g() }"),
            ("a/inner.rs", "use crate::{b::{self, X}};"),
            ("b.rs", "fn f() { view! { {super::c::g()} } }"),
            ("c.rs", closing_file),
        ];
        let imports =
            Sources::parse("src", files.map(|(path, text)| (path.into(), text.into()))).imports();
        Vec::from_iter(in_cycles(&imports).into_iter().map(|it| format!("{}>{}", it.from, it.to)))
            .join(" ")
    };
    for closing in
        ["use crate::a::Thing;", "use super::{Alias as Other};", "fn g(_: crate::Alias) {}"]
    {
        assert_eq!(cycles(closing), "a>b b>c c>a", "{closing}");
    }
    for harmless in [
        "// crate::a::Thing",
        r#"const TEXT: &str = "crate::a::Thing";"#,
        "pub(in crate::a) struct Visible;",
        "#[cfg(test)] mod tests { use crate::a::Thing; }",
    ] {
        assert_eq!(cycles(harmless), "", "{harmless}");
    }
}
