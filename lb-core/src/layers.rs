//! Holds each module to the order that the architecture page gives.

use std::{
    fs,
    path::{Path, PathBuf},
};

use regex::Regex;

fn sources(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(folder) => folder.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

/// The modules that `source` names from the crate's root, in any form of `use`.
fn used_by(source: &str, modules: &[&str]) -> Vec<String> {
    let code = Regex::new(r"//.*").unwrap().replace_all(source, "");
    let mut used = Vec::new();
    for rest in code.split("crate::").skip(1) {
        let (mut depth, mut is_first) = (0, true);
        for token in rest.split_inclusive(|c: char| !c.is_alphanumeric() && c != '_') {
            let word = token.trim_end_matches(|c: char| !c.is_alphanumeric() && c != '_');
            if !word.is_empty() && std::mem::take(&mut is_first) && modules.contains(&word) {
                used.push(word.to_owned());
            }
            depth += i32::from(token.ends_with('{') && (depth > 0 || is_first))
                - i32::from(token.ends_with('}'));
            is_first |= depth == 1 && token.ends_with(',');
            if depth <= 0 {
                break;
            }
        }
    }
    used
}

#[test]
fn each_module_uses_only_those_above_it() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let page = fs::read_to_string(root.join("../docs/architecture.md")).unwrap();
    let table = page.split("| module | job |").nth(1).unwrap().split("\n\n").next().unwrap();
    let order = Vec::from_iter(table.lines().filter_map(|row| row.split('`').nth(1)));
    let sample = "use crate::{net::{model, proxy}, store::A}; crate::health::b(); // crate::config";
    assert_eq!(used_by(sample, &order), ["net", "store", "health"]);

    let source = root.join("src");
    for file in sources(&source) {
        let module = file.strip_prefix(&source).unwrap().with_extension("");
        let module = module.iter().next().unwrap().to_str().unwrap();
        if ["lib", "layers", "compat"].contains(&module) {
            continue;
        }
        let place = order.iter().position(|name| *name == module).expect(module);
        for used in used_by(&fs::read_to_string(&file).unwrap(), &order) {
            let may = order[..=place].contains(&&*used) && (used != "middleware" || used == module);
            assert!(may, "{} uses {used}", file.display());
        }
    }
}
