//! The shape of the source: no circles between files, and no type with its methods spread over many files.
//!
//! The check reads names and infers no types. Calling a method is therefore no use of the file that defines it.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
};

use proc_macro2::{TokenStream, TokenTree};
use syn::{
    Attribute, Item, UseTree, Visibility,
    visit::{self, Visit},
};

const MAX_FILES_PER_TYPE: usize = 2;

#[test]
fn no_files_use_each_other_in_a_circle() {
    let sample = SourceTree::parse([
        ("src/x/mod.rs", "mod a; mod b; mod c; mod d; pub use a::A; pub use b::*; pub use c::make as make_c;"),
        ("src/x/a.rs", "use super::B; pub struct A(B);"),
        ("src/x/b.rs", "pub struct B; fn show() { println!(\"{}\", crate::x::make_c()); }"),
        ("src/x/c.rs", "use super::*; pub fn make() { A::new(); } #[cfg(test)] mod tests { use crate::x::d::D; }"),
        ("src/x/d.rs", "pub struct D(super::A);"),
    ]);
    let found = sample.circles();
    let expected = "these files use each other in a circle:
  src/x/a.rs uses src/x/b.rs: B
  src/x/b.rs uses src/x/c.rs: make
  src/x/c.rs uses src/x/a.rs: A";
    assert_eq!(found, [expected]);

    assert_none(&SourceTree::read().circles());
}

#[test]
fn no_type_has_its_methods_in_more_than_two_files() {
    let sample = SourceTree::parse([
        ("src/x/mod.rs", "mod a; mod b; mod c; pub use a::{Spread, Tidy}; impl Spread {} impl Tidy {}"),
        ("src/x/a.rs", "pub struct Spread; pub struct Tidy; impl Spread {} impl Tidy {} impl Tidy {}"),
        ("src/x/b.rs", "use super::Tidy; impl super::Spread {} impl Clone for Tidy {}"),
        ("src/x/c.rs", "struct Tidy; impl Tidy {}"),
    ]);
    let found = sample.spread_types();
    assert_eq!(found, ["Spread has methods in src/x/a.rs, src/x/b.rs, src/x/mod.rs"]);

    assert_none(&SourceTree::read().spread_types());
}

#[test]
fn no_type_with_behaviour_has_its_fields_used_by_more_than_two_files() {
    let sample = SourceTree::parse([
        ("src/x/mod.rs", "mod a; mod b; mod c; pub use a::*;"),
        (
            "src/x/a.rs",
            "pub struct Open { pub(super) node: u8 }  impl Open { fn new() {} }
             pub struct Counter { pub count: u8 }     impl Counter { fn add(&mut self) {} }
             pub struct Pair { pub text: u8, at: u8 } impl Pair { fn new() {} }
             #[derive(Serialize)] pub struct Row { pub count: u8 } impl Row { fn add(&mut self) {} }
             pub struct Plain { pub day: u8 }         impl Plain { fn is_late(&self) {} }",
        ),
        ("src/x/b.rs", "fn f() { it.node; it.count; it.text; it.day; }"),
        ("src/x/c.rs", "fn f() { it.node; it.text(); self.text; it.day; }"),
        ("src/y.rs", "fn f(it: crate::x::Counter) { it.count; other.text; }"),
    ]);
    let found = Vec::from_iter(sample.open_types().into_values());
    let expected = [
        "Counter of src/x/a.rs has its fields used in src/x/b.rs, src/y.rs",
        "Open of src/x/a.rs has its fields used in src/x/b.rs, src/x/c.rs",
    ];
    assert_eq!(found, expected);

    let mut found = SourceTree::read().open_types();
    found.retain(|(file, _), _| file.starts_with("src/"));
    assert_none(&Vec::from_iter(found.into_values()));
}

fn assert_none(breaches: &[String]) {
    assert!(breaches.is_empty(), "\n{}\n", breaches.join("\n"));
}

fn repository_root() -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR"))
}

/// The segments of a path. A module's own path begins with its crate's folder: `["src", "store", "log"]`.
type Segments = Vec<String>;

/// What one module defines, imports and names, outside its tests.
#[derive(Default)]
struct Module {
    file: String,
    items: BTreeSet<String>,
    /// The path behind each name that a `use` brings in.
    imports: BTreeMap<String, Segments>,
    /// The paths before each `::*`.
    globs: Vec<Segments>,
    /// Every path in its code and in its private `use` lines.
    named_paths: BTreeSet<Segments>,
    /// The type of each inherent `impl` block.
    impl_types: Vec<Segments>,
    /// Those of them that have a method on `&mut self`.
    changing_types: Vec<Segments>,
    /// The named fields of each struct. One that is serialized is a record of data, and is left out.
    structs: BTreeMap<String, Vec<(String, Reach)>>,
    /// The names of the fields that it reads or sets, other than those of `self`.
    used_fields: BTreeSet<String>,
}

/// Who may use a field.
#[derive(PartialEq)]
enum Reach {
    Private,
    Restricted,
    Public,
}

impl Reach {
    fn of(visibility: &Visibility) -> Self {
        match visibility {
            Visibility::Inherited => Self::Private,
            Visibility::Restricted(_) => Self::Restricted,
            Visibility::Public(_) => Self::Public,
        }
    }
}

/// What a path leads to.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Definition {
    Module(Segments),
    Item { module: Segments, name: String },
}

/// For each file, the files that it uses, and the items that it names in each.
type FileUses<'a> = BTreeMap<&'a str, BTreeMap<&'a str, BTreeSet<String>>>;

/// Every module of the library and of netsim, by its path.
#[derive(Default)]
struct SourceTree {
    modules: BTreeMap<Segments, Module>,
}

impl SourceTree {
    fn read() -> Self {
        let mut tree = Self::default();
        tree.add_folder(Path::new("src"));
        tree.add_folder(Path::new("netsim"));
        tree
    }

    fn parse<const N: usize>(files: [(&str, &str); N]) -> Self {
        let mut tree = Self::default();
        for (file, code) in files {
            tree.add_file(file, code);
        }
        tree
    }

    fn add_folder(&mut self, folder: &Path) {
        for entry in fs::read_dir(repository_root().join(folder)).unwrap() {
            let entry = entry.unwrap();
            let path = folder.join(entry.file_name());
            if entry.path().is_dir() {
                self.add_folder(&path);
            } else if path.extension().is_some_and(|extension| extension == "rs") {
                self.add_file(path.to_str().unwrap(), &fs::read_to_string(entry.path()).unwrap());
            }
        }
    }

    fn add_file(&mut self, file: &str, code: &str) {
        let syntax = syn::parse_file(code).unwrap_or_else(|error| panic!("{file}: {error}"));
        let mut path = Vec::from_iter(file.trim_end_matches(".rs").split('/').map(String::from));
        if file.ends_with("/mod.rs") || file == "src/lib.rs" || file == "netsim/main.rs" {
            path.pop();
        }
        self.add_module(file, path, &syntax.items);
    }

    fn add_module(&mut self, file: &str, path: Segments, items: &[Item]) {
        let mut module = Module { file: file.to_owned(), ..Module::default() };
        for item in items {
            match item {
                Item::Mod(inner) if is_for_tests(&inner.attrs) => {}
                Item::Mod(inner) => {
                    if let Some((_, inner_items)) = &inner.content {
                        self.add_module(file, joined(&path, &inner.ident), inner_items);
                    }
                }
                _ => {
                    if let Some(name) = defined_name(item) {
                        module.items.insert(name.to_string());
                    }
                    module.visit_item(item);
                }
            }
        }
        self.modules.insert(path, module);
    }

    /// Follows a path, as `module` writes it, to its definition. `None` for a local name or another crate's.
    fn resolve(&self, module: &Segments, path: &[String]) -> Option<Definition> {
        self.follow(module, path, &mut BTreeSet::new())
    }

    /// `followed` holds the imports that were tried already, since imports may lead back to themselves.
    fn follow(
        &self,
        module: &Segments,
        path: &[String],
        followed: &mut BTreeSet<(Segments, Segments)>,
    ) -> Option<Definition> {
        let Some((name, rest)) = path.split_first() else { return Some(Definition::Module(module.clone())) };
        match name.as_str() {
            "crate" => return self.follow(&module[..1].to_vec(), rest, followed),
            "super" => return self.follow(&module[..module.len() - 1].to_vec(), rest, followed),
            "self" => return self.follow(module, rest, followed),
            _ => {}
        }
        // A function may share its name with a module, but only the module can have more segments after it.
        let child = joined(module, name);
        if !rest.is_empty() && self.modules.contains_key(&child) {
            return self.follow(&child, rest, followed);
        }
        let scope = self.modules.get(module)?;
        if scope.items.contains(name) {
            return Some(Definition::Item { module: module.clone(), name: name.clone() });
        }
        if !followed.insert((module.clone(), path.to_vec())) {
            return None;
        }
        if let Some(import) = scope.imports.get(name) {
            // `use hex::hex` names another crate, and not itself.
            let is_of_other_crate = import[0] == *name && !self.modules.contains_key(&child);
            return if is_of_other_crate { None } else { self.follow(module, &[import, rest].concat(), followed) };
        }
        if self.modules.contains_key(&child) {
            return Some(Definition::Module(child));
        }
        for glob in &scope.globs {
            if let Some(Definition::Module(source)) = self.follow(module, glob, &mut followed.clone())
                && let Some(definition) = self.follow(&source, path, followed)
            {
                return Some(definition);
            }
        }
        None
    }

    fn file_uses(&self) -> FileUses<'_> {
        let mut uses = FileUses::new();
        for (path, user) in &self.modules {
            for named in &user.named_paths {
                let Some(Definition::Item { module, name }) = self.resolve(path, named) else { continue };
                let used_file = &self.modules[&module].file;
                if *used_file != user.file {
                    uses.entry(&user.file).or_default().entry(used_file).or_default().insert(name);
                }
            }
        }
        uses
    }

    /// Each largest group of files in which every file leads to every other.
    fn circles(&self) -> Vec<String> {
        let uses = self.file_uses();
        let reachable = BTreeMap::from_iter(uses.keys().map(|&file| (file, reachable_from(file, &uses))));
        let mut groups = BTreeSet::new();
        for (file, reached) in &reachable {
            let leads_back = |other: &&str| reachable.get(other).is_some_and(|onward| onward.contains(file));
            let group = BTreeSet::from_iter(reached.iter().copied().filter(leads_back));
            if !group.is_empty() {
                groups.insert(group);
            }
        }
        let mut breaches = Vec::new();
        for group in groups {
            let mut message = String::from("these files use each other in a circle:");
            for file in &group {
                for (used_file, names) in uses[file].iter().filter(|(used_file, _)| group.contains(*used_file)) {
                    let names = Vec::from_iter(names.iter().cloned()).join(", ");
                    message += &format!("\n  {file} uses {used_file}: {names}");
                }
            }
            breaches.push(message);
        }
        breaches
    }

    fn spread_types(&self) -> Vec<String> {
        let mut files_by_type: BTreeMap<Definition, BTreeSet<String>> = BTreeMap::new();
        for (path, module) in &self.modules {
            for definition in module.impl_types.iter().filter_map(|named| self.resolve(path, named)) {
                files_by_type.entry(definition).or_default().insert(module.file.clone());
            }
        }
        let mut breaches = Vec::new();
        for (definition, files) in files_by_type {
            if let Definition::Item { name, .. } = definition
                && files.len() > MAX_FILES_PER_TYPE
            {
                let message = format!("{name} has methods in {}", Vec::from_iter(files.iter().cloned()).join(", "));
                breaches.push(message);
            }
        }
        breaches
    }

    /// The types with behaviour whose fields more than one other file uses, by file and name.
    ///
    /// A type has behaviour if it has methods, and either changes itself or has a field that is not plainly `pub`. Without
    /// the compiler a field is known only by its name, so a use counts in the type's own folder and wherever it is named.
    /// If that counts another type's field, make this one private all the same.
    fn open_types(&self) -> BTreeMap<(String, String), String> {
        let resolved = |of: fn(&Module) -> &Vec<Segments>| -> BTreeSet<Definition> {
            let all = self.modules.iter().flat_map(|(path, module)| of(module).iter().map(move |named| (path, named)));
            all.filter_map(|(path, named)| self.resolve(path, named)).collect()
        };
        let with_methods = resolved(|module| &module.impl_types);
        let changing = resolved(|module| &module.changing_types);
        let uses = self.file_uses();
        let mut breaches = BTreeMap::new();
        for (path, owner) in &self.modules {
            for (name, fields) in &owner.structs {
                let definition = Definition::Item { module: path.clone(), name: name.clone() };
                let hides_a_field = fields.iter().any(|(_, reach)| *reach != Reach::Public);
                if !with_methods.contains(&definition) || !(hides_a_field || changing.contains(&definition)) {
                    continue;
                }
                let mut users = BTreeSet::new();
                for (user_path, user) in self.modules.iter().filter(|(_, user)| user.file != owner.file) {
                    let named = uses.get(&*user.file).and_then(|used| used.get(&*owner.file));
                    let is_near = user_path.get(..2) == path.get(..2) || named.is_some_and(|all| all.contains(name));
                    let mut shown = fields.iter().filter(|(_, reach)| *reach != Reach::Private);
                    if is_near && shown.any(|(field, _)| user.used_fields.contains(field)) {
                        users.insert(user.file.as_str());
                    }
                }
                if users.len() + 1 > MAX_FILES_PER_TYPE {
                    let users = Vec::from_iter(users).join(", ");
                    let message = format!("{name} of {} has its fields used in {users}", owner.file);
                    breaches.insert((owner.file.clone(), name.clone()), message);
                }
            }
        }
        breaches
    }
}

/// The files that `start` uses, directly or through others. It is among them only if it is in a circle.
fn reachable_from<'a>(start: &'a str, uses: &FileUses<'a>) -> BTreeSet<&'a str> {
    let mut reached = BTreeSet::new();
    let mut waiting = vec![start];
    while let Some(file) = waiting.pop() {
        let Some(used_files) = uses.get(file) else { continue };
        for &used_file in used_files.keys() {
            if reached.insert(used_file) {
                waiting.push(used_file);
            }
        }
    }
    reached
}

impl Module {
    fn add_imports(&mut self, prefix: &[String], tree: &UseTree, visibility: &Visibility) {
        let (original, alias) = match tree {
            UseTree::Path(step) => return self.add_imports(&joined(prefix, &step.ident), &step.tree, visibility),
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.add_imports(prefix, tree, visibility));
            }
            UseTree::Glob(_) => return self.globs.push(prefix.to_vec()),
            UseTree::Name(name) => (&name.ident, None),
            UseTree::Rename(rename) => (&rename.ident, Some(rename.rename.to_string())),
        };
        let path = if original == "self" { prefix.to_vec() } else { joined(prefix, original) };
        // A `pub use` only passes the name on.
        if matches!(visibility, Visibility::Inherited) {
            self.named_paths.insert(path.clone());
        }
        let name = alias.unwrap_or_else(|| path[path.len() - 1].clone());
        self.imports.insert(name, path);
    }

    /// Notes the paths in a macro's arguments, which are bare tokens to the parser.
    fn add_paths_in(&mut self, tokens: TokenStream) {
        let mut path = Segments::new();
        // The punctuation since the last word: `::` continues a path, and `.` comes before a field or a method.
        let mut punctuation = String::new();
        for token in tokens {
            match token {
                TokenTree::Punct(mark) => {
                    punctuation.push(mark.as_char());
                    continue;
                }
                TokenTree::Ident(word) if punctuation == "::" => path.push(word.to_string()),
                TokenTree::Ident(_) if punctuation == "." => {}
                TokenTree::Ident(word) => {
                    let finished = std::mem::replace(&mut path, vec![word.to_string()]);
                    self.named_paths.insert(finished);
                }
                TokenTree::Group(group) => self.add_paths_in(group.stream()),
                TokenTree::Literal(_) => {}
            }
            punctuation.clear();
        }
        self.named_paths.insert(path);
    }
}

impl Visit<'_> for Module {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        if !is_for_tests(&item.attrs) {
            self.add_imports(&[], &item.tree, &item.vis);
        }
    }

    fn visit_item_impl(&mut self, item: &syn::ItemImpl) {
        if is_for_tests(&item.attrs) {
            return;
        }
        if let syn::Type::Path(self_type) = &*item.self_ty
            && item.trait_.is_none()
        {
            self.impl_types.push(segments(&self_type.path));
            if item.items.iter().any(takes_mut_self) {
                self.changing_types.push(segments(&self_type.path));
            }
        }
        visit::visit_item_impl(self, item);
    }

    fn visit_item_struct(&mut self, item: &syn::ItemStruct) {
        let named =
            item.fields.iter().filter_map(|field| Some((field.ident.as_ref()?.to_string(), Reach::of(&field.vis))));
        if !derives_serialize(&item.attrs) {
            self.structs.insert(item.ident.to_string(), named.collect());
        }
        visit::visit_item_struct(self, item);
    }

    fn visit_expr_field(&mut self, access: &syn::ExprField) {
        let is_of_self = matches!(&*access.base, syn::Expr::Path(base) if base.path.is_ident("self"));
        if let syn::Member::Named(field) = &access.member
            && !is_of_self
        {
            self.used_fields.insert(field.to_string());
        }
        visit::visit_expr_field(self, access);
    }

    fn visit_item_macro(&mut self, item: &syn::ItemMacro) {
        // A macro such as `number_type! { RunNumber }` defines the type that is its last word.
        if item.ident.is_none()
            && matches!(item.mac.delimiter, syn::MacroDelimiter::Brace(_))
            && let Some(TokenTree::Ident(name)) = item.mac.tokens.clone().into_iter().last()
        {
            self.items.insert(name.to_string());
        }
        visit::visit_item_macro(self, item);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.named_paths.insert(segments(path));
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.add_paths_in(call.tokens.clone());
    }
}

fn takes_mut_self(item: &syn::ImplItem) -> bool {
    let syn::ImplItem::Fn(method) = item else { return false };
    method.sig.receiver().is_some_and(|receiver| matches!(receiver.kind, syn::ReceiverKind::Reference(_, _, Some(_))))
}

fn defined_name(item: &Item) -> Option<&syn::Ident> {
    match item {
        Item::Const(item) => Some(&item.ident),
        Item::Enum(item) => Some(&item.ident),
        Item::Fn(item) => Some(&item.sig.ident),
        Item::Macro(item) => item.ident.as_ref(),
        Item::Static(item) => Some(&item.ident),
        Item::Struct(item) => Some(&item.ident),
        Item::Trait(item) => Some(&item.ident),
        Item::Type(item) => Some(&item.ident),
        _ => None,
    }
}

fn derives_serialize(attributes: &[Attribute]) -> bool {
    attributes.iter().any(|attribute| match &attribute.meta {
        syn::Meta::List(list) => list.path.is_ident("derive") && list.tokens.to_string().contains("Serialize"),
        _ => false,
    })
}

fn is_for_tests(attributes: &[Attribute]) -> bool {
    attributes.iter().any(|attribute| match &attribute.meta {
        syn::Meta::List(list) => list.path.is_ident("cfg") && list.tokens.to_string() == "test",
        _ => false,
    })
}

fn segments(path: &syn::Path) -> Segments {
    path.segments.iter().map(|segment| segment.ident.to_string()).collect()
}

fn joined(path: &[String], name: &impl ToString) -> Segments {
    [path, &[name.to_string()]].concat()
}
