//! The table of rules, in the sections of the Annex to Regulation (EU) 2022/1855. The wording is ours.

mod clearing;
mod collateral;
mod commodities;
mod confirmation;
mod contract;
mod counterparties;
mod credit;
mod foreign_exchange;
mod identifiers;
mod interest_rates;
mod margins;
mod modifications;
mod options;
mod transaction;
mod valuation;
mod vocabulary;

pub fn rules() -> Vec<super::Rule> {
    let sections = [
        counterparties::rules,
        identifiers::rules,
        contract::rules,
        valuation::rules,
        collateral::rules,
        confirmation::rules,
        clearing::rules,
        transaction::rules,
        interest_rates::rules,
        foreign_exchange::rules,
        commodities::rules,
        options::rules,
        credit::rules,
        modifications::rules,
        margins::rules,
    ];
    sections.into_iter().flat_map(|rules| rules()).collect()
}
