"""The LDAs and GGAs of pw.x and ABINIT, by the names that `functional_named` takes; "" for any other."""

import re

_BUILT_IN = {"lda_x,lda_c_pw": "lda", "gga_x_pbe,gga_c_pbe": "pbe"}
# pw.x sums a local exchange, a local correlation, and a gradient correction to each (XClib/qe_dft_list.f90).
_SHORT = {
    **dict.fromkeys(("PZ", "LDA"), "SLA PZ"),
    "PW": "SLA PW",
    "VWN": "SLA VWN",
    "B88": "SLA PZ B88",
    "BP": "SLA PZ B88 P86",
    "PBE": "SLA PW PBX PBC",
    "PW91": "SLA PW GGX GGC",
    "REVPBE": "SLA PW REVX PBC",
    "RPBE": "SLA PW HHNX PBC",
    "PBESOL": "SLA PW PSX PSC",
    "BLYP": "SLA LYP B88 BLYP",
    "OLYP": "NOX LYP OPTX BLYP",
    "WC": "SLA PW WCX PBC",
    "PW86PBE": "SLA PW PW86 PBC",
    "B86BPBE": "SLA PW B86B PBC",
    "SOGGA": "SLA PW SOX PBC",
    "EV93": "SLA PW EVX",
    **dict.fromkeys(("PBEQ2D", "Q2D"), "SLA PW Q2DX Q2DC"),
}
_EXCHANGE = {
    "SLA NOGX": "lda_x",
    "SLA B88": "gga_x_b88",
    "SLA GGX": "gga_x_pw91",
    **dict.fromkeys(("SLA PBX", "SLA PBE"), "gga_x_pbe"),
    **dict.fromkeys(("SLA REVX", "SLA RPB"), "gga_x_pbe_r"),
    "SLA HHNX": "gga_x_rpbe",
    "SLA PSX": "gga_x_pbe_sol",
    "SLA WCX": "gga_x_wc",
    "SLA PW86": "gga_x_pw86",
    "SLA RW86": "gga_x_rpw86",
    "SLA B86B": "gga_x_b86_mgc",
    "SLA C09X": "gga_x_c09x",
    "SLA SOX": "gga_x_sogga",
    "SLA EVX": "gga_x_ev93",
    "SLA Q2DX": "gga_x_q2d",
    "NOX OPTX": "gga_x_optx",
}
_CORRELATION = {
    "NOC NOGC": "",
    "PZ NOGC": "lda_c_pz",
    "PW NOGC": "lda_c_pw",
    "VWN NOGC": "lda_c_vwn",
    "WIG NOGC": "lda_c_wigner",
    "HL NOGC": "lda_c_hl",
    "GL NOGC": "lda_c_gl",
    "PZ P86": "gga_c_p86",
    "PW GGC": "gga_c_pw91",
    **dict.fromkeys(("PW PBC", "PW PBE"), "gga_c_pbe"),
    "PW PSC": "gga_c_pbe_sol",
    "PW Q2DC": "gga_c_q2d",
    "LYP BLYP": "gga_c_lyp",
}
_BY_IXC = {
    1: "lda_xc_teter93",
    2: "lda_x,lda_c_pz",
    4: "lda_x,lda_c_wigner",
    5: "lda_x,lda_c_hl",
    8: "lda_x",
    **dict.fromkeys((7, -1012, -12001), "lda"),
    **dict.fromkeys((11, -101130, -130101), "pbe"),
    12: "gga_x_pbe",
    14: "gga_x_pbe_r,gga_c_pbe",
    15: "gga_x_rpbe,gga_c_pbe",
    16: "gga_xc_hcth_93",
    17: "gga_xc_hcth_120",
    18: "gga_x_b88,gga_c_lyp",
    23: "gga_x_wc,gga_c_pbe",
    24: "gga_x_c09x,lda_c_pw",
    26: "gga_xc_hcth_147",
    27: "gga_xc_hcth_407",
}


def of_espresso(name: str) -> str:
    """From a short name, from the parts, or from libxc's numbers, as in XC-000i-000i-116L-133L-000i-000i."""
    name = name.strip().upper()
    if re.fullmatch(r"XC(-000I?|-\d{3}L){4}(-000I?){2}", name):
        return "+".join(str(int(each)) for each in re.findall(r"(\d{3})L", name))
    words = re.findall(r"\w+", _SHORT.get(name, name))
    words += ["NOGX", "NOGC"][max(len(words) - 2, 0) :]
    if len(words) != 4:
        return ""
    parts = _EXCHANGE.get(" ".join(words[::2])), _CORRELATION.get(" ".join(words[1::2]))
    whole = "" if None in parts else ",".join(filter(None, parts))
    return _BUILT_IN.get(whole, whole)


def libxc_numbers(ixc: int) -> list[int]:
    """A negative ixc has three digits for each of two functionals."""
    return [each for each in divmod(-ixc, 1000) if each] if ixc < 0 else []


def of_abinit(ixc: int) -> str:
    """libxc's own numbers are passed on, whatever their family."""
    return _BY_IXC.get(ixc) or "+".join(map(str, libxc_numbers(ixc)))


# As the codes spell them: the local density approximation, and PBE.
_LDA = re.compile(
    r"(lda|pz|pw|vwn|svwn5?|lda, ?(pw|pz|vwn)|sla\W+(pz|pw|vwn)(\W+nogx\W+nogc)?)", re.IGNORECASE
)
_PBE = re.compile(r"(pbe|pbe, ?pbe|sla\W+pw\W+pb[xe]\W+pb[ce])", re.IGNORECASE)


def built_in_twin(name: str) -> str | None:
    """ "lda" or "pbe", for any spelling or parametrisation of those."""
    return "lda" if _LDA.fullmatch(name.strip()) else "pbe" if _PBE.fullmatch(name.strip()) else None
