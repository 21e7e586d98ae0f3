//! The manual's own code blocks, so that a test runs what a reader would. For use in a sandbox.

use std::fs;

/// The code blocks of a page in docs/, fenced or indented, from this heading to the next.
#[track_caller]
pub fn blocks(page: &str, heading: &str) -> Vec<String> {
    let text = fs::read_to_string(format!("/src/docs/{page}")).unwrap();
    let (_, section) = text.split_once(&format!("# {heading}\n")).expect(heading);
    blocks_in(section.split("\n## ").next().unwrap()).into_iter().map(|(_, block)| block).collect()
}

/// The code blocks of all pages in docs/, each with the language that its fence names.
pub fn all_blocks() -> Vec<(String, String)> {
    let mut pages: Vec<_> =
        fs::read_dir("/src/docs").unwrap().map(|page| page.unwrap().path()).collect();
    pages.retain(|page| page.extension().is_some_and(|ending| ending == "md"));
    pages.sort();
    pages.iter().flat_map(|page| blocks_in(&fs::read_to_string(page).unwrap())).collect()
}

fn blocks_in(markdown: &str) -> Vec<(String, String)> {
    let mut blocks = Vec::new();
    for (position, part) in markdown.split("```").enumerate() {
        if position % 2 == 1 {
            let (language, block) = part.split_once('\n').unwrap();
            blocks.push((language.into(), block.into()));
            continue;
        }
        for paragraph in part.split("\n\n") {
            let lines = paragraph
                .trim_matches('\n')
                .lines()
                .map(|line| Some(format!("{}\n", line.strip_prefix("    ")?)));
            let block = lines.collect::<Option<String>>().filter(|block| !block.is_empty());
            blocks.extend(block.map(|block| (String::new(), block)));
        }
    }
    blocks
}

/// The first example in pam_pve(8) that has these words.
#[track_caller]
pub fn example(words: &str) -> String {
    let page = fs::read_to_string("/src/packaging/man/pam_pve.8").unwrap();
    let page = page.replace(r"\-", "-").replace(r"\(ti", "~").replace(r"\e", r"\");
    let mut examples = page.split(".EX\n").skip(1).map(|rest| rest.split(".EE").next().unwrap());
    examples.find(|example| example.contains(words)).expect(words).into()
}
