//! Which source file imports from which.
//!
//! A name counts as imported from the file that defines it, however many re-exports lie in between.
//! Declaring a module and re-exporting from it are no imports, or every folder would be a circle.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use syn::visit::Visit;
use syn::{Item, UseTree, Visibility};

/// A path from the crate's root, such as `["rules", "object", "edit"]`.
pub type Module = Vec<String>;
pub type Imports = BTreeMap<Module, BTreeSet<Module>>;

/// The paths in one file, as they are written there.
#[derive(Default)]
struct Paths {
    /// What each `use` brings into scope, by its name.
    in_scope: BTreeMap<String, Vec<String>>,
    /// Those of private `use` items, and those in the code.
    used: Vec<Vec<String>>,
}

impl Paths {
    fn add_use(&mut self, mut path: Vec<String>, tree: &UseTree, is_reexport: bool) {
        let name = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.add_use(path, &step.tree, is_reexport);
            }
            UseTree::Group(group) => {
                return group
                    .items
                    .iter()
                    .for_each(|it| self.add_use(path.clone(), it, is_reexport));
            }
            UseTree::Name(leaf) if leaf.ident == "self" => path.last().unwrap().clone(),
            UseTree::Name(leaf) => {
                path.push(leaf.ident.to_string());
                leaf.ident.to_string()
            }
            UseTree::Rename(leaf) => {
                path.push(leaf.ident.to_string());
                leaf.rename.to_string()
            }
            UseTree::Glob(_) => "*".to_owned(),
        };
        if !is_reexport {
            self.used.push(path.clone());
        }
        // `use name;` exports a macro that the file itself defines.
        if path.len() > 1 {
            self.in_scope.insert(name, path);
        }
    }
}

impl Visit<'_> for Paths {
    fn visit_item(&mut self, item: &Item) {
        match item {
            Item::Use(item) => {
                self.add_use(Vec::new(), &item.tree, !matches!(item.vis, Visibility::Inherited));
            }
            // Unit tests may use whatever they need.
            Item::Mod(module) if module.ident == "tests" => {}
            other => syn::visit::visit_item(self, other),
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.used.push(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        syn::visit::visit_path(self, path);
    }

    /// `pub(super)` names a module without using it.
    fn visit_visibility(&mut self, _: &Visibility) {}
}

fn module_of(file: &Path) -> Module {
    let without_extension = file.with_extension("");
    let parts = without_extension.iter().map(|part| part.to_str().unwrap().to_owned());
    parts.filter(|part| part != "mod" && part != "lib").collect()
}

/// The module that defines what `path` names in `from`. Absent if that is not in this crate.
fn resolve(files: &BTreeMap<Module, Paths>, from: &Module, path: &[String]) -> Option<Module> {
    let mut module = from.clone();
    for (position, step) in path.iter().enumerate() {
        let child = [module.as_slice(), std::slice::from_ref(step)].concat();
        if step == "crate" {
            module.clear();
        } else if step == "super" {
            module.pop();
        } else if files.contains_key(&child) && (position > 0 || path.len() > 1) {
            module = child;
        } else if let Some(target) = files[&module].in_scope.get(step).filter(|it| it[0] != *step) {
            return resolve(files, &module, &[target, &path[position + 1..]].concat());
        } else {
            return (position > 0).then_some(module);
        }
    }
    Some(module)
}

pub fn imports(sources: &[(PathBuf, String)]) -> Imports {
    let mut files = BTreeMap::new();
    for (file, text) in sources {
        let mut paths = Paths::default();
        paths.visit_file(&syn::parse_file(text).unwrap());
        files.insert(module_of(file), paths);
    }
    let mut imports = Imports::new();
    for (module, paths) in &files {
        let targets = paths.used.iter().filter_map(|path| resolve(&files, module, path));
        imports.insert(module.clone(), targets.filter(|target| target != module).collect());
    }
    imports
}

/// Some modules that import each other in a circle, with the first repeated at the end.
pub fn find_circle(imports: &Imports) -> Option<Vec<String>> {
    // Drop what imports nothing of the rest, until only circles and the ways into them remain.
    let mut rest: BTreeSet<&Module> = imports.keys().collect();
    while let Some(leaf) =
        rest.iter().copied().find(|it| imports[*it].iter().all(|to| !rest.contains(to)))
    {
        rest.remove(leaf);
    }
    let mut way = vec![*rest.first()?];
    loop {
        let next = imports[*way.last()?].iter().find(|to| rest.contains(to))?;
        let earlier = way.iter().position(|module| *module == next);
        way.push(next);
        if let Some(start) = earlier {
            return Some(way[start..].iter().map(|module| module.join("::")).collect());
        }
    }
}
