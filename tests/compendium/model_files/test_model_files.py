import io
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rarelib.compendium.model_files import read_matrix, read_model, read_vector

NAMES = ["Café", "Bond 2030", "Øl"]
MEAN = [0.5, -1.25, 2.0]
COV = [[4.0, 0.5, -0.25], [0.5, 2.0, 0.125], [-0.25, 0.125, 1.0]]
MEAN_CSV = "name,mean\nCafé,0.5\nBond 2030,-1.25\nØl,2\n"
COV_CSV = ",Café,Bond 2030,Øl\nCafé,4,0.5,-0.25\nBond 2030,0.5,2,0.125\nØl,-0.25,0.125,1\n"
BARE = "4,0.5,-0.25\n0.5,2,0.125\n-0.25,0.125,1\n"


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Read a model from contents, which are saved as the files "mean", "cov" and "weights"."""
    monkeypatch.chdir(tmp_path)

    def read(mean=MEAN_CSV, cov=COV_CSV, weights=None, **options):
        for name, content in {"mean": mean, "cov": cov, "weights": weights or ""}.items():
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_model("mean", "cov", "weights" if weights else None, **options)

    return read


def assert_clean(model):
    assert model.mean.tolist() == MEAN
    assert model.cov.tolist() == COV


def saved(write, *args, **options):
    stream = io.BytesIO()
    write(stream, *args, **options)
    return stream.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def european(text):
    return text.replace(",", ";").replace(".", ",")


RESAVED = {
    "clean": lambda text: text,
    **{
        name: lambda text, name=name: text.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "decimal commas": european,
    "semicolons": lambda text: text.replace(",", ";"),
    "tabs": lambda text: text.replace(",", "\t"),
    "tabs and decimal commas": lambda text: european(text).replace(";", "\t"),
    "declared delimiter": lambda text: "sep=;\n" + european(text),
    "quoted decimal commas": lambda text: (
        '"' + european(text).replace(";", '","').replace("\n", '"\n"') + '"'
    ),
    "padding": lambda text: text.replace(",", " ,\t"),
    "title": lambda text: "Portfolio 7, as of May 2024\n\n" + text,
    "padded title": lambda text: "Portfolio,,,,,\n,,,,,\n" + text.replace("\n", ",,\n"),
    "remarks": lambda text: "Year:,2024\n" + text + "\nSource: invented\n",
    "comments": lambda text: "# made in, 2024\n" + text.replace("\nØl", "\n# checked\nØl"),
    "empty rows": lambda text: "\n" + text.replace("\n", "\n\n"),
    "offset": lambda text: "," + text.replace("\n", "\n,"),
    "typeset minus": lambda text: text.replace("-", "−"),
    "accounting": lambda text: text.replace("-1.25", "(1.25)").replace("-0.25", "(0.25)"),
    "percent": lambda text: text.replace("0.5", "50%"),
    "exponent": lambda text: text.replace("0.5", "5.00E-01"),
    "markdown": lambda text: "".join(
        f"| {line.replace(',', ' | ')} |\n" for line in text.splitlines()
    ).replace("\n", "\n|---|---|\n", 1),
    "everything": lambda text: ("Titel\r\n;;\r\n" + european(text)).encode("utf-16"),
}


@pytest.mark.parametrize("how", RESAVED)
def test_a_resaved_file_gives_the_same_model(read, how):
    for model in read(mean=RESAVED[how](MEAN_CSV)), read(cov=RESAVED[how](COV_CSV)):
        assert_clean(model)
        assert list(model.labels) == NAMES


@pytest.mark.parametrize(
    "mean",
    [
        "0.5\n-1.25\n2",
        "0,5\n-1,25\n2",
        "Mittel, in Euro\n0,5\n-1,25\n2,0",
        "mean\n0.5\n-1.25\n2",
        "0.5,-1.25,2",
        "0,5;-1,25;2",
        "0.5  -1.25\t2",
        "mu,0.5,-1.25,2",
        "Café,0.5\nBond 2030,-1.25\nØl,2",
        "Café,Bond 2030,Øl\n0.5,-1.25,2",
        "Title\n,Café,Bond 2030,Øl\nmean,0.5,-1.25,2\nweight,1,2,3",
        "1,0.5\n2,-1.25\n3,2",
        "name,weight,Mean (log),note\nCafé,1,0.5,a\nBond 2030,2,-1.25,\nØl,3,2,b",
        "sector,name,x\nFood,CAFÉ,0.5\nDebt,bond_2030,-1.25\nFood,Øl,2\n,Total,1.25",
        '"","x"\n"1",0.5\n"2",-1.25\n"3",2',
        *(
            pd.DataFrame(values, index=index, columns=columns).to_csv(index=with_index, header=with_header)
            for values, index, columns in [
                (MEAN, None, None),
                (MEAN, NAMES, None),
                (MEAN, NAMES, ["x"]),
                ([MEAN], None, None),
                ([MEAN], None, NAMES),
            ]
            for with_index in (True, False)
            for with_header in (True, False)
        ),
        saved(np.savetxt, MEAN),
        saved(np.save, MEAN),
        saved(np.save, np.array([MEAN], dtype=">f4")),
        workbook(Notes=[["Invented"]], Mean=[["Means"], [], *zip(NAMES, [0.5, "-1,25", 2], strict=True)]),
    ],
)
def test_layouts_of_the_mean(read, mean):
    assert_clean(read(mean=mean))


@pytest.mark.parametrize(
    "cov",
    [
        "4\n0.5,2\n-0.25,0.125,1",
        "4\n0,5;2\n-0,25;0,125;1",
        "4,0.5,-0.25\n,2,0.125\n,,1",
        "4 0.5 -0.25\n  2 0.125\n    1",
        "4,NA,NA\n0.5,2,NA\n-0.25,0.125,1",
        "x,Café,Bond 2030,Øl\nCafé,4,0.5,-0.25\nBond 2030,-,2,0.125\nØl,-,-,1",
        ",Øl,Café,Bond 2030\nØl,1\nCafé,-0.25,4\nBond 2030,0.125,0.5,2",
        ",Øl,Café,Bond 2030\nBond 2030,0.125,0.5,2\nØl,1,-0.25,0.125\nCafé,-0.25,4,0.5",
        "Øl,Café,Bond 2030\n1,-0.25,0.125\n-0.25,4,0.5\n0.125,0.5,2",
        "# Øl,Café,Bond 2030\n1,-0.25,0.125\n-0.25,4,0.5\n0.125,0.5,2",
        "Øl,1,-0.25,0.125\nCafé,-0.25,4,0.5\nBond 2030,0.125,0.5,2",
        '"Café" "Bond 2030" "Øl"\n"Café" 4 0.5 -0.25\n"Bond 2030" 0.5 2 0.125\n"Øl" -0.25 0.125 1',
        '"","V1","V2","V3"\n"1",4,0.5,-0.25\n"2",0.5,2,0.125\n"3",-0.25,0.125,1',
        *(
            pd.DataFrame(COV, index=index, columns=columns).to_csv(index=with_index, header=with_header)
            for index in (None, NAMES)
            for columns in (None, NAMES)
            for with_index in (True, False)
            for with_header in (True, False)
        ),
        saved(np.savetxt, COV),
        saved(np.save, COV),
        saved(np.save, np.where(np.tri(3), COV, np.nan)),
        saved(pd.DataFrame(COV, NAMES, NAMES).to_excel, startrow=2, startcol=1, engine="openpyxl"),
        saved(pd.DataFrame(COV).to_excel, engine="openpyxl"),
    ],
)
def test_layouts_of_the_covariance(read, cov):
    assert_clean(read(cov=cov))


@pytest.mark.parametrize("names", [["7203", "6758", "9984"], ["7203", "NA", "AAPL"], ["3", "1", "2"]])
@pytest.mark.parametrize("corner", ["", "ticker"])
def test_labels_that_look_like_numbers_are_matched_by_name(read, names, corner):
    cov = pd.DataFrame(COV, names, names).iloc[[2, 0, 1], [1, 2, 0]].to_csv(index_label=corner)
    model = read(pd.Series(MEAN, names, name="x").to_csv(), cov)
    assert_clean(model)
    assert list(model.labels) == names


def test_weights_are_matched_by_name(read):
    assert read(weights='Øl,"1,000.5"\nCafé,"2,000"\nBond 2030,$3').weights.tolist() == [2000, 3, 1000.5]
    assert read(weights="100,250,300").weights.tolist() == [100, 250, 300]
    assert read(weights="Café,100\nBond 2030,250\nØl,300").weights.tolist() == [100, 250, 300]
    assert read().weights.tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    "mean, cov, expected",
    [
        ("0,5", "1,0\n0,1", ([0, 5], [[1, 0], [0, 1]])),
        ("0,5\n1,25", "2\n1,3", None),
        ("0,5\n-1,25", "2\n1,3", ([0.5, -1.25], [[2, 1], [1, 3]])),
        ("a,b\n1,2", "a,4,1\nb,1,9", ([1, 2], [[4, 1], [1, 9]])),
        (",0\n0,7\n1,8", ",0,1\n0,4,1\n1,1,9", ([7, 8], [[4, 1], [1, 9]])),
        ("0.5", "0.04", ([0.5], [[0.04]])),
        ("a;0,5", ";a\na;0,04", ([0.5], [[0.04]])),
    ],
)
def test_the_smallest_models(read, mean, cov, expected):
    if expected is None:
        with pytest.raises(ValueError, match=r"line 1 \('0,5'\) may be two numbers.*--decimal"):
            read(mean, cov)
        assert read(mean, cov, decimal="point").mean.tolist() == [5, 25]
    else:
        model = read(mean, cov)
        assert (model.mean.tolist(), model.cov.tolist()) == expected


def test_rounding_is_averaged_and_reported(read):
    model = read(cov=COV_CSV.replace("0.125,1", "0.126,1"))
    assert model.cov[1, 2] == model.cov[2, 1] == pytest.approx(0.1255)
    assert "0.001" in model.notes[0]


def test_options_settle_what_the_files_leave_open(read):
    weights = "Café;1.250\nBond 2030;2\nØl;3"
    mean, cov = "Café;1\nBond 2030;2\nØl;3", "1;0;0\n0;1;0\n0;0;1"
    with pytest.raises(ValueError, match=r"weights: cell B1 \('1.250'\) is 1.250 .* 1250 .*--decimal"):
        read(mean, cov, weights)
    assert read(mean, cov, weights, decimal="comma").weights[0] == 1250
    assert read(mean, cov, weights, decimal="point").weights[0] == 1.25
    mean, cov = MEAN_CSV.replace("Øl", "Łódź").encode("cp1250"), COV_CSV.replace("Øl", "Łódź")
    with pytest.raises(ValueError, match="--encoding"):
        read(mean, cov)
    assert read(mean, cov, encoding="cp1250").labels[2] == "Łódź"


def test_one_workbook_for_everything(tmp_path):
    path = tmp_path / "book.xlsx"
    path.write_bytes(workbook(Mean=[MEAN], Cov=COV))
    assert_clean(read_model(f"{path}:Mean", f"{path}:cov"))
    with pytest.raises(ValueError, match=r"\['Mean', 'Cov'\] all hold numbers"):
        read_matrix(path)
    with pytest.raises(ValueError, match="no sheet 'Mu'"):
        read_vector(f"{path}:Mu")


@pytest.mark.parametrize(
    "files, message",
    [
        ({"mean": ""}, "mean: it holds no numbers"),
        ({"mean": MEAN_CSV.replace("-1.25", "-1.2.5")}, r"cell B3 \('-1.2.5'\)"),
        ({"mean": MEAN_CSV.replace("-1.25", "-1,25")}, r"cell C3 \('25'\)"),
        ({"mean": MEAN_CSV.replace("0.5", "n/a")}, r"cell B2 \('n/a'\) is not a number"),
        ({"mean": MEAN_CSV.replace(",2\n", ",#DIV/0!\n")}, r"cell B4 \('#DIV/0!'\) is not a number"),
        ({"mean": "0.5,,2"}, r"cell B1 \(empty\)"),
        ({"mean": "0.5\n1e999\n2"}, "cell A2.*too large"),
        ({"mean": "0.5\n2"}, "mean has 2 numbers, but cov is 3 by 3"),
        ({"mean": MEAN_CSV.replace("Øl", "Oil")}, r"A4 \('Øl'\) of cov is not in mean.*A4 \('Oil'\)"),
        ({"mean": MEAN_CSV.replace("Øl", "Café")}, "cell A4.*repeats the label in cell A2"),
        ({"mean": "n,a,b\nCafé,1,2\nBond 2030,2,4\nØl,3,6"}, "several.*B2.*C2.*heading 'mean'"),
        ({"mean": MEAN_CSV + "\n" + MEAN_CSV.replace("mean", "sd")}, "B6.*one table to a file"),
        ({"mean": BARE}, "one row or column"),
        (
            {"mean": "1,2,3", "cov": ",b,a,c\na,0,1,0\nb,2,0,0\nc,0,0,3"},
            "different orders.*mean needs labels",
        ),
        ({"cov": BARE, "weights": "Øl,1\nCafé,2\nBond 2030,3"}, "different orders, so cov needs labels"),
        ({"weights": MEAN_CSV}, "headed 'mean', but are given as the weights"),
        ({"weights": '"1,250"\n2\n3'}, "cell A1.*--decimal"),
        ({"cov": COV_CSV.replace("0.125,1", "0.152,1")}, r"not symmetric: cell D3 .* cell C4 \('0.152'\)"),
        ({"cov": "4,0,0\n0.5,2,0\n-0.25,0.125,1"}, "Cholesky"),
        ({"cov": BARE.replace(",2,", ",-2,")}, "cell B2.*variance"),
        ({"cov": BARE.replace("\n0.5", "\n")}, r"cell A2 \(empty\) has no value"),
        ({"cov": BARE.replace("\n0.5", "\nO.5")}, r"cell A2 \('O.5'\) is not a number"),
        ({"cov": COV_CSV.replace("0.5,2", "0,5,2")}, "3 rows and 4 columns"),
        ({"cov": COV_CSV.replace("\nØl", "\nOil")}, "cell D1.*column labels.*cell A4"),
        ({"cov": COV_CSV + "\nCorrelations\n" + BARE}, "one table to a file"),
        ({"cov": workbook(a=[[4, "=A2"], [1, 2]])}, "cell B1.*formula with no stored value"),
        ({"cov": workbook(a=[[4, datetime(2024, 5, 1)], [1.5, 2]])}, "cell B1.*is a date"),
        ({"cov": workbook(a=COV)[:-40]}, "cannot be read as an xlsx"),
        ({"cov": saved(lambda stream: zipfile.ZipFile(stream, "w").close())}, "cov: "),
        ({"cov": b"\xd0\xcf\x11\xe0" + bytes(99)}, "old xls"),
        ({"cov": b"\x89PNG\r\n\x1a\n\x00\x01" + b"x" * 99}, "not CSV, xlsx or npy"),
        ({"cov": saved(np.save, COV)[:-8]}, "not a whole array"),
        ({"cov": saved(np.save, np.array([{}]))}, "plain numbers"),
        ({"cov": saved(np.save, MEAN)}, r"shape \(3,\)"),
        ({"mean": saved(np.save, [1, np.nan, 2])}, r"entry \[1\] is not a number"),
    ],
)
def test_bad_files_name_the_cause_and_the_cell(read, files, message):
    with pytest.raises(ValueError, match=message):
        read(**files)


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(
    st.lists(
        st.lists(
            st.sampled_from(["", "0", "1", "2", "0.5", "1,5", "a", "b", "NA", "# ", '"', "Total"]), max_size=4
        ),
        max_size=5,
    ),
    st.sampled_from(",;\t "),
)
def test_any_text_is_read_or_refused_but_never_crashes(tmp_path_factory, rows, delimiter):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("\n".join(delimiter.join(row) for row in rows))
    for reader in read_vector, read_matrix:
        try:
            assert np.isfinite(reader(path).values).all()
        except ValueError as error:
            assert str(error).startswith(f"{path}: ")


@pytest.mark.parametrize("first", ["", "NaN", "about 0.2"])
def test_a_bad_first_variance_is_named_and_not_taken_for_an_empty_corner(first, tmp_path):
    (tmp_path / "cov.csv").write_text(f",a,b,c\na,{first},0.1,0.05\nb,0.1,0.3,0.02\nc,0.05,0.02,0.4\n")
    with pytest.raises(ValueError, match="cell B2"):
        read_matrix(tmp_path / "cov.csv")
