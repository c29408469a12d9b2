//! A trade between two firms, and the report that each sends of it.

use chrono::TimeDelta;
use fastrand::Rng;
use intertr::internal::{
    iso20022::Record,
    values::{time, time::Timestamp},
};

use super::{
    draft::{Draft, decimal},
    market::{Firm, Market, Nature, chance, code, one_of, pick},
    products::{Deal, Product},
};

/// One generated trade between two firms, from which each side's report is made.
pub struct Trade<'a> {
    market: &'a Market,
    /// A dealer, and its client or the clearing house.
    firms: [&'a Firm; 2],
    pub product: Product,
    executed: Timestamp,
    dealer_buys: bool,
    /// In cents, for the dealer.
    pub value: i64,
    method: &'static str,
}

impl<'a> Trade<'a> {
    pub fn draw(market: &'a Market, serial: u64, rng: &mut Rng) -> Self {
        let dealer = one_of(&market.dealers, rng);
        let other = one_of(if chance(30, rng) { &market.dealers } else { &market.clients }, rng);
        let other = if other.lei == dealer.lei { one_of(&market.clients, rng) } else { other };
        // The last day that the run's closing state includes, or for a late report a day before that.
        let last_day = market.reporting_day.previous();
        let day = if chance(85, rng) { last_day } else { last_day.previous() };
        let executed = day.start() + TimeDelta::seconds(rng.i64(7 * 3600..16 * 3600));
        let dealer_buys = rng.bool();
        let [buyer, seller] = if dealer_buys { [dealer.lei, other.lei] } else { [other.lei, dealer.lei] };
        let effective = day.next().next().date();
        let mut product = Product::draw(&Deal { market, effective, buyer, seller }, rng);
        let is_cleared = product.is_clearable && chance(20, rng);
        (product.terms.put("ActnTp", "NEWT").put("Lvl", "TCTN"))
            .put(
                "TX/TxId/UnqTxIdr",
                format!("{}{}{}{serial:08}", dealer.lei, day.date().format("%y%m%d"), code(6, rng)),
            )
            .put("TX/PltfmIdr", "XXXX")
            .put("TX/ExctnTmStmp", time::spelt(executed))
            .put("TX/FctvDt", effective)
            .put("TX/PstTradRskRdctnFlg", false)
            .put("TX/DerivEvt/Tp", "TRAD")
            .put("TX/DerivEvt/TmStmp/Dt", day)
            .put("TX/TradClr/IntraGrp", false);
        let soon_after = time::spelt(executed + TimeDelta::seconds(rng.i64(5..1_800)));
        if is_cleared {
            (product.terms.put("PARTIES/ClrMmb/Lgl/Id/LEI", dealer.lei))
                .put("TX/MstrAgrmt/Tp/Tp", "OTHR")
                .put("TX/MstrAgrmt/OthrMstrAgrmtDtls", "CCPClearingConditions")
                .put("TX/TradClr/ClrOblgtn", "UKWN")
                .put("TX/TradClr/ClrSts/Clrd/Dtls/CCP/LEI", market.clearing_house.lei)
                .put("TX/TradClr/ClrSts/Clrd/Dtls/ClrDtTm", soon_after);
        } else {
            let (agreement, version) = pick(&[("ISDA", 2002), ("ISDA", 2002), ("ISDA", 1992), ("DERV", 2018)], rng);
            (product.terms.put("TX/MstrAgrmt/Tp/Tp", agreement).put("TX/MstrAgrmt/Vrsn", version))
                .put("TX/TradConf/Confd/Tp", pick(&["ECNF", "ECNF", "YCNF"], rng))
                .put("TX/TradConf/Confd/TmStmp", soon_after)
                .put("TX/TradClr/ClrOblgtn", "FLSE")
                .put("TX/TradClr/ClrSts/NonClrd/Rsn", "NORE");
        }
        let value = (10_000 + product.notional * rng.i64(1..30_000) / 10_000) * pick(&[1, -1], rng);
        let method = if is_cleared { "CCPV" } else { pick(&["MTMA", "MTMO"], rng) };
        let firms = [dealer, if is_cleared { &market.clearing_house } else { other }];
        Self { market, firms, product, executed, dealer_buys, value, method }
    }

    pub fn is_delegated(&self) -> bool {
        self.firms[1].delegates
    }

    pub fn is_cleared(&self) -> bool {
        self.method == "CCPV"
    }

    /// The repository and the report of side 0, the dealer's, or side 1. `value` is in cents, as the dealer sees it.
    pub fn report(&self, side: usize, value: i64, rng: &mut Rng) -> (usize, Record) {
        let firm = self.firms[side];
        let other = self.firms[1 - side];
        let submitter = if firm.delegates { other } else { firm };
        // A dealer answers for the reports of an NFC-, which need not value its trades.
        let is_nfc_minus = firm.nature.is_nfc_minus();
        let reported = self.market.reporting_day.start() + TimeDelta::seconds(rng.i64(5 * 3600..11 * 3600));
        let mut draft = self.product.terms.clone();
        (draft.put("CtrPtySpcfcData/RptgTmStmp", time::spelt(reported)))
            .put("PARTIES/RptgCtrPty/Id/Lgl/Id/LEI", firm.lei)
            .put("PARTIES/OthrCtrPty/IdTp/Lgl/Id/LEI", other.lei)
            .put("PARTIES/OthrCtrPty/RptgOblgtn", true)
            .put("PARTIES/SubmitgAgt/LEI", submitter.lei)
            .put("PARTIES/NttyRspnsblForRpt/LEI", if is_nfc_minus { other.lei } else { firm.lei });
        put_nature(&mut draft, "PARTIES/RptgCtrPty/Ntr", firm.nature);
        put_nature(&mut draft, "PARTIES/OthrCtrPty/Ntr", other.nature);
        if matches!(firm.nature, Nature::NonFinancial { .. }) {
            draft.put("PARTIES/RptgCtrPty/Ntr/NFI/DrctlyLkdActvty", chance(80, rng));
        }
        let buys = self.dealer_buys == (side == 0);
        if self.product.has_legs {
            let [first, second] = if buys { ["MAKE", "TAKE"] } else { ["TAKE", "MAKE"] };
            (draft.put("PARTIES/RptgCtrPty/DrctnOrSd/Drctn/DrctnOfTheFrstLeg", first))
                .put("PARTIES/RptgCtrPty/DrctnOrSd/Drctn/DrctnOfTheScndLeg", second);
        } else {
            draft.put("PARTIES/RptgCtrPty/DrctnOrSd/CtrPtySd", if buys { "BYER" } else { "SLLR" });
        }
        if is_nfc_minus || other.nature.is_nfc_minus() {
            draft.put("TX/CollPrtflCd/Prtfl/NoPrtfl", "NOAP");
        } else {
            draft.put("TX/CollPrtflCd/Prtfl/Cd", format!("CSA{}", &other.lei.as_str()[6..18]));
        }
        if !is_nfc_minus {
            self.put_valuation(&mut draft, if side == 0 { value } else { -value });
        }
        (submitter.repository, draft.0)
    }

    fn put_valuation(&self, draft: &mut Draft, cents: i64) {
        let close = time::start_of(self.executed.date_naive()) + TimeDelta::hours(17);
        (draft.money("CtrPtySpcfcData/Valtn/CtrctVal/Amt", decimal(cents.abs(), 2), self.product.currency))
            .put("CtrPtySpcfcData/Valtn/CtrctVal/Sgn", cents >= 0)
            .put("CtrPtySpcfcData/Valtn/TmStmp", time::spelt(close))
            .put("CtrPtySpcfcData/Valtn/Tp", self.method);
        if let Some(delta) = &self.product.delta {
            draft.put("CtrPtySpcfcData/Valtn/Dlta", delta);
        }
    }
}

fn put_nature(draft: &mut Draft, at: &str, nature: Nature) {
    let (kind, code, sector, above_threshold) = match nature {
        Nature::Financial { sector, above_threshold } => ("FI", "Cd", sector, above_threshold),
        Nature::NonFinancial { sector, above_threshold } => ("NFI", "Id", sector, above_threshold),
        Nature::ClearingHouse => {
            draft.put(&format!("{at}/CntrlCntrPty"), "NORE");
            return;
        }
    };
    (draft.row(&format!("{at}/{kind}/Sctr")))
        .put(&format!("{at}/{kind}/Sctr/{code}"), sector)
        .put(&format!("{at}/{kind}/ClrThrshld"), above_threshold);
}
