//! What a party learns of others' data by design. Each of these is the same in both worlds.

pub struct Disclosure {
    pub what: &'static str,
    /// How the worlds are made to agree on it.
    pub kept_equal: &'static str,
}

pub const BY_DESIGN: [Disclosure; 10] = [
    Disclosure {
        what: "A pair's result: that the other side was reported, and its values in the fields that break",
        kept_equal: "The dealer's sides differ only in what is not compared: portfolios, margins, rejected reports",
    },
    Disclosure {
        what: "Near misses: an unpaired report that names the party as counterparty 2, with nearly the party's UTI",
        kept_equal: "A secret that names the party as counterparty 2 has a UTI far from all that the party reports",
    },
    Disclosure {
        what: "A repository's totals, to an authority or a monitor: sides by result, reports, requests, open updates",
        kept_equal: "For these parties a secret is never absent: it has another UTI or other values",
    },
    Disclosure {
        what: "Verdicts on a counterparty's derivatives and portfolios, to the holder of its mandate",
        kept_equal: "An agent sends nothing in its client's name with a UTI or a code that the client has in secret",
    },
    Disclosure {
        what: "A derivative's whole state and its margin warnings, to its submitter, whoever sent each part",
        kept_equal: "A client sends nothing in secret about the derivatives that its agent has reported",
    },
    Disclosure {
        what: "A report that passes Permission, to the entity that it names as responsible for reporting",
        kept_equal: "Only secrets that fail Permission name the party as responsible",
    },
    Disclosure {
        what: "An approved LEI update, to whoever may see a derivative that it changes or that awaits confirmation",
        kept_equal: "The secret update that is approved lists a UTI with which the party never names the rival",
    },
    Disclosure {
        what: "The operator's decision on the party's own LEI request, which a hidden clash of UTIs can force",
        kept_equal: "The operator approves only the party's spin-off, which clashes in neither world",
    },
    Disclosure {
        what: "The past of a derivative that has moved, to the successor, and whether its portfolio's margin followed",
        kept_equal: "The derivative that moves is the same in both worlds until it has moved, and is in no portfolio",
    },
    Disclosure {
        what: "The state of a day that a grant covers, as later reports have rewritten it",
        kept_equal: "After a grant's last day no secret has an earlier event date, and none is an EROR or a REVI",
    },
];

pub fn in_words() -> String {
    let mut text = String::new();
    for Disclosure { what, kept_equal } in BY_DESIGN {
        text += &format!("- {what}. {kept_equal}.\n");
    }
    text
}
