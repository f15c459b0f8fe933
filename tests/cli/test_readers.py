import csv
import io
import json
import sys
from contextlib import suppress

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from mergecast.file_readers.hints import Hints
from mergecast.file_readers.instances import read_instance, read_problem
from mergecast.file_readers.manifests import read_manifest
from mergecast.file_readers.plans import read_plan
from mergecast.protocol import InputError, bitmaps, solve
from mergecast.protocol.limits import MAX_CLIENTS, MAX_PACKETS
from support.programs import ROOT

EXAMPLES = ROOT / "examples"


def named(instance):
    return {
        client: {instance.packets[bit] for bit in bitmaps.to_numbers(has)}
        for client, has in zip(instance.clients, instance.has_sets, strict=True)
    }


def holdings(text):
    """`a=1,2 b=` as a mapping."""
    entries = (entry.split("=") for entry in text.split())
    return {client: set(packets.split(",")) - {""} for client, packets in entries}


def read(content, told=None, **hints):
    data = content if isinstance(content, bytes) else content.encode()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
        return named(
            read_instance("-", Hints(**hints), pytest.fail if told is None else told.append)
        )


@pytest.mark.parametrize("name", ["paper.csv", "paper-pairs.csv"])
def test_the_examples_are_one_instance(name):
    table, original = (read_instance(str(EXAMPLES / each)) for each in (name, "paper.json"))
    assert named(table) == named(original)
    assert solve(table) == solve(original)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("[[1, 3], [2], []]", "1=1,3 2=2 3="),
        ("[[1, 0, 1], [0, 1, 0]]", "1=1,3 2=2"),
        ('{"clients": {"a": [true, false], "b": [true, true]}}', "a=1 b=1,2"),
        ("1,0,1\n0,1,0", "1=1,3 2=2"),
        ("1 0 1\n0 1 0\n", "1=1,3 2=2"),
        ("1.0,0.0,1.0\n0.0,1.0,0.0", "1=1,3 2=2"),
        ("1,0;0,0;1,0\n0,0;1,0;0,0", "1=1,3 2=2"),
        ("1\n0\n1", "1=1 2= 3=1"),
        ("1,2,3\n1,0,1\n0,1,0", "1=1,3 2=2"),
        ("0,1,2\n1,0,1\n0,1,0", "1=0,2 2=1"),
        ("1,1,0,1\n2,0,1,0", "1=1,3 2=2"),
        (",0,1\n0,1,0\n1,1,1", "0=0 1=0,1"),
        ("client,0,1\na,1,0\nb,1,1", "a=0 b=0,1"),
        ("x,y,z\n1,0,1\n0,1,0", "1=x,z 2=y"),
        ("x,1,0\ny,0,1\nz,1,1", "x=1 y=2 z=1,2"),
        ('"p" "q"\n"a" 1 0\n"b" 0 1', "a=p b=q"),
        ("p1,p2\n1,0\n0,1", "1=p1 2=p2"),
        (",p\na,1\nb,0", "a=p b="),
        ("a,TRUE\nb,FALSE", "a=1 b="),
        ("x,\n,x\nx,x", "1=1 2=2 3=1,2"),
        ("a,,\nb,x,\nc,X,x", "a= b=1 c=1,2"),
        ("client,p,q,r\na,x\nb,,,x\nc", "a=p b=r c="),
        ("Stock, in May\n\nclient,p,q,r\na,1,0,0\n,,,\nb,0,0,1", "a=p b=r"),
        ("[draft]\n1,0,1\n0,1,0", "1=1,3 2=2"),
        (",,,\n,,p,q,\n,a,1,0,\n,b,0,1,", "a=p b=q"),
        ('sep=;\n"a" ; 1 ; 0\n"b" ; 0 ; 1', "a=1 b=2"),
        ("a,1\na,2\nb,2\nc,", "a=1,2 b=2 c="),
        ("c,\na,1\nb,2", "a=1 b=2 c="),
        ("a,0\na,1\nb,1", "a=0,1 b=1"),
        ("a,007\nb,008", "a=007 b=008"),
        ("a,x\nb,z", "a=x b=z"),
        ("client,packet\n0,1\n1,0", "0=1 1=0"),
        ("Packet ID,Device\n1,a\n2,a\n,b", "a=1,2 b="),
        ("Gerät;Teil\n1;5\n2;6", "1=5 2=6"),
        (",client,packet\n0,a,1.0\n1,b,", "a=1.0 b="),
        ("client,packet\na,1\nclient,packet\nb,2", "a=1 b=2"),
        ("Who holds what,\n,\na,1\nb,2", "a=1 b=2"),
        ("Holdings,,\na,1,0\nb,0,1", "a=1 b=2"),
        ("```csv\na,1\nb,2\n```", "a=1 b=2"),
        ("client,1\na,1\nb,", "a=1 b="),
        ("1E+00,0,1\n0,1E+00,0", "1=1,3 2=2"),
        ("[[1.0, 3.0], [3]]", "1=1,3 2=3"),
        ("# made in May\na,1\nb,2", "a=1 b=2"),
    ],
)
def test_files_with_one_reading_need_no_option(content, expected):
    assert read(content) == holdings(expected)


@pytest.mark.parametrize(
    ("content", "cause", "hints", "expected"),
    [
        ("0,1\n1,1", "--format matrix", {"format": "matrix"}, "1=2 2=1,2"),
        ("0,1\n1,1", "--format pairs", {"format": "pairs"}, "0=1 1=1"),
        ("a,1\nb,0", "--format matrix", {"format": "matrix"}, "a=1 b="),
        ("[[0, 1], [1, 0]]", "--format matrix", {"format": "matrix"}, "1=2 2=1"),
        ("[[0], [1]]", "--format lists", {"format": "lists"}, "1=0 2=1"),
        ('[["a", 1], ["a", 2]]', "--format pairs", {"format": "pairs"}, "a=1,2"),
        ("a,7\nb,007", "line 2: '007'.*'7'.*--format", {"format": "pairs"}, "a=7 b=007"),
        ("a,1\nb,1.0\nb,2", "line 2: '1.0'.*--format", {"format": "pairs"}, "a=1 b=1.0,2"),
        ("a,1\nA,2", "line 2: 'A'.*--format", {"format": "pairs"}, "a=1 A=2"),
        ("a,1\nb,NA", "line 2.*no packet", {"format": "pairs"}, "a=1 b=NA"),
        ("a,1\nb,2-4", "line 2.*several", {"format": "pairs"}, "a=1 b=2-4"),
        ("al,red\nbo,tan", "line 1.*--header", {"header": True}, "bo=tan"),
        ("al,red\nbo,tan", "--no-header", {"header": False}, "al=red bo=tan"),
        ("x,,x\n,,\n,x,", "line 2.*--no-labels", {"labels": False}, "1=1,3 2= 3=2"),
        ("1,1,0\n0,0,1\n2,1,1", "--labels", {"labels": True}, "1=1 0=2 2=1,2"),
        ("a,1,,0\nb,0,1,1", "line 1.*--format matrix", {"format": "matrix"}, "a=1 b=2,3"),
        ("packet,a,b\n1,1,0\n2,1,1", "--transpose", {"transpose": True}, "a=1,2 b=2"),
        ("люди,1\nлюди,2".encode("cp1251"), "--encoding", {"encoding": "cp1251"}, "люди=1,2"),
    ],
)
def test_doubt_names_the_option_that_settles_it(content, cause, hints, expected):
    with pytest.raises(InputError, match=cause):
        read(content)
    assert read(content, **hints) == holdings(expected)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a,1,0,1\n\nb,0,2,1", "line 3, column 3.*'2'"),
        ("a,1,2,0\nb,0,1,1", "line 1 may be a header"),
        ("1,0,1\n1,1,0\n0,1,1\n2,0,1", "line 4, column 1"),
        ("a,,,\nb,1,0,1", "line 1 has an empty cell"),
        ("Holdings,\na,1\nb,2", "line 1.*may be a title"),
        ("bob,1\nbob.,2", "line 2.*may be the same"),
        ("a,1,0,1\nb,0,1", "line 2 has 3 cells"),
        ("a,1,3,4\nb,1", "line 2"),
        ("a,1,0\nb,1,1\na,0,1", "line 3: client 'a' appears twice"),
        (",p,p\na,1,0", "line 1: packet 'p' appears twice"),
        (",p,q\na,1,0\nTotal,1,0", "line 3 may be a total"),
        ("client,packet\na/b,1", "line 2: client id"),
        ("client,packet\n,1", "line 2.*no client"),
        ("client,packet\na,1,2", "line 2 has 3 cells"),
        ("a,1\nclient,packet\nb,2", "line 1.*above the header"),
        ('a,1\nb,"2\nc,3', "line 2: the quotes"),
        ("client,packet", "no clients"),
        (",,\n,,", "no clients"),
        ("hello", "one column"),
        (b"PK\x03\x04", "save it as CSV"),
        ("é,1\n".encode() + "é,2".encode("cp1252"), "line 2 is not UTF-8"),
        ("1,0,1\n" * (MAX_CLIENTS + 1), "limit"),
        ("1,0,1,1\n" * 2 * MAX_CLIENTS, "limit"),
        ("".join(f"c{number},5\n" for number in range(MAX_CLIENTS + 1)), "limit"),
        ("1," * 2 * MAX_PACKETS, "limit"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_tables(content, cause):
    with pytest.raises(InputError, match=f"^standard input: .*{cause}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "expected", "said"),
    [
        ("1,0,1,a\n0,1,0,b", "a=1,3 b=2", "took the names from column 4 ('a')"),
        ("1 0 1 a\n0 1 0 b", "a=1,3 b=2", "took the names from column 4 ('a')"),
        ("p,q,client\n1,0,7\n0,1,8", "7=p 8=q", "took the names from column 3 ('client')"),
        ("p1,p2,pc\n1,0,n1\n0,1,n2", "n1=p1 n2=p2", "took the names from column 3 ('pc')"),
        ("Stock\n1,2,name\nx,,a\n,,b\n,x,c", "a=1 b= c=2", "took the names from column 3 ('name')"),
        (",,a\nx,,b\nx,x,c", "a= b=1 c=1,2", "took the names from column 3 ('b')"),
        ("client,p,q,notes\na,1,0,new\nb,0,1,", "a=p b=q", "ignored column 4 ('notes')"),
        ("client,p,q,notes\na,1,0,\nb,0,1,", "a=p b=q", "ignored column 4 ('notes')"),
        ("client,room,p,q\na,attic,1,0\nb,hall,0,1", "a=p b=q", "ignored column 2 ('room')"),
        ("p,q,r,notes\n1,0,0,new\n0,1,0,old", "1=p 2=q", "ignored column 4 ('notes')"),
        ('"p","q","notes"\n"a",1,0,"new"\n"b",0,1,""', "a=p b=q", "ignored column 4 ('notes')"),
        ("a,1,0,new\nb,0,1\nc,1,1", "a=1 b=2 c=1,2", "ignored column 4 ('new')"),
        ("a,1,0\nb,0,1,old disk", "a=1 b=2", "ignored column 4 ('old disk')"),
        ("client,notes,q,info\na,1,0,new\nb,0,1,", "a=notes b=q", "ignored column 4 ('info')"),
        (
            ",p,q,client,note\n0,1,0,a,\n1,0,1,b,new",
            "a=p b=q",
            "took the names from column 4 ('client') and ignored column 1 ('0'), column 5 ('note')",
        ),
        (
            "id,p,q,host\n0,1,0,a\n1,0,1,b",
            "a=p b=q",
            "took the names from column 4 ('host') and ignored column 1 ('id')",
        ),
        ("client,packet,note\na,5,new\nb,,idle", "a=5 b=", "ignored column 3 ('note')"),
        ("client,packet,note\na,1,new\nb,0,", "a=1 b=0", "ignored column 3 ('note')"),
        ("date,file,host\n1.5.,f,a\n2.5.,g,a", "a=f,g", "ignored column 1 ('date')"),
        ("a,1,new\na,2,\nb,2,old disk", "a=1,2 b=2", "ignored column 3 ('new')"),
        ("Gerät;Teil;Notiz\n1;5;neu\n2;6;", "1=5 2=6", "ignored column 3 ('Notiz')"),
    ],
)
def test_extra_columns_are_left_out_and_named(content, expected, said):
    told = []
    assert read(content, told) == holdings(expected)
    assert told == [said]


@pytest.mark.parametrize(
    ("content", "hints", "expected"),
    [
        ("client,packet,held\na,1,yes\na,2,no", {"ignored_columns": ["Held"]}, "a=1,2"),
        ("client,packet,state\na,1,ok\na,2,lost", {"ignored_columns": ["3"]}, "a=1,2"),
        ("client,packet,packet2\na,5,6\nb,7,8", {"ignored_columns": ["3"]}, "a=5 b=7"),
        ("pc,doc,got\na,f1,1\nb,f2,1", {"ignored_columns": ["got"], "header": True}, "a=f1 b=f2"),
        ("a,5,6\nb,7,8\nb,9,8", {"ignored_columns": ["3"]}, "a=5 b=7,9"),
        ("client,p,q,size\na,1,0,12\nb,0,1,7", {"ignored_columns": ["size"]}, "a=p b=q"),
        ("client,p,q,Total\na,1,0,1\nb,1,1,2", {"ignored_columns": ["4"]}, "a=p b=p,q"),
        ("client,p1,p2,p3\na,1,0,l\nb,0,1,O", {"ignored_columns": ["p3"]}, "a=p1 b=p2"),
        ("client,p,q\na,x,\nb,x,xx", {"ignored_columns": ["q"]}, "a=p b=p"),
        ("1,0,1,1\n0,1,0,2\n1,1,0,3", {"label_column": "4"}, "1=1,3 2=2 3=1,2"),
        (",p,q,pc\n,1,0,17\n,0,1,18", {"label_column": "4"}, "17=p 18=q"),
    ],
)
def test_a_column_that_may_matter_is_left_out_only_on_request(content, hints, expected):
    with pytest.raises(InputError, match="--ignore-column"):
        read(content)
    assert read(content, **hints) == holdings(expected)


@pytest.mark.parametrize(
    ("content", "hints", "cause"),
    [
        ("a,1,0", {"ignored_columns": ["4"]}, "columns 1 to 3, not 4"),
        ("a,1,0", {"label_column": "pc"}, "no column is headed 'pc'"),
        (",p,p\na,1,0", {"ignored_columns": ["p"]}, "several columns"),
        ("a,1", {"ignored_columns": ["1", "2"]}, "nothing is left"),
        ("a,1,0", {"ignored_columns": ["1"], "label_column": "1"}, "contradict"),
        ("[[1], [2]]", {"label_column": "1"}, "this is JSON"),
        ("pc,note,p,q\na,new,1,0\nb,,0,2", {"ignored_columns": ["2"]}, "line 3, column 4"),
        ("p,q,client\nn/a,0,a\n0,1,b", {}, "line 2, column 1.*not 'n/a'"),
        ("1,0,a/b\n0,1,c", {}, "line 1: client id.*took the names from column 3"),
    ],
)
def test_bad_choices_of_columns(content, hints, cause):
    with pytest.raises(InputError, match=cause):
        read(content, **hints)


def test_commands_say_what_they_ignored(cli, tmp_path):
    table, plan = tmp_path / "table.csv", tmp_path / "plan.json"
    table.write_text("p,q,size,pc,notes\n1,0,5,7,new\n0,1,6,8,\n")
    options = ("--ignore-column", "size", "--label-column", "4")
    solved = cli("solve", table, *options, "--json")
    assert solved.json["rates"] == {"7": 1, "8": 1}
    plan.write_text(solved.out)
    verified, compared = cli("verify", table, plan, *options), cli("compare", table, *options)
    for output in (solved.err, verified.out, compared.out):
        assert "ignored column 5 ('notes')" in output


@pytest.mark.parametrize("encoding", ["nonsense", "hex"])
def test_an_unknown_encoding(encoding):
    with pytest.raises(InputError, match="not a text encoding"):
        read("a,1", encoding=encoding)


def test_costs_pass_through_unchecked(tmp_path):
    (tmp_path / "a.json").write_text('{"clients": {"a": [1]}, "costs": {"z": "dear"}}')
    assert read_problem(str(tmp_path / "a.json"), Hints())[1] == {"z": "dear"}
    assert read_problem(str(EXAMPLES / "paper.csv"), Hints())[1] is None


@pytest.mark.parametrize("reader", [read_plan, read_manifest])
def test_plans_and_manifests_guess_no_code_page(tmp_path, reader):
    (tmp_path / "a.json").write_bytes('{"a": "é"}'.encode("cp1252"))
    with pytest.raises(InputError, match="line 1 is not UTF-8"):
        reader(str(tmp_path / "a.json"))


masks = st.integers(3, 6).flatmap(
    lambda width: st.lists(
        st.lists(st.booleans(), min_size=width, max_size=width), min_size=3, max_size=6
    )
)
encodings = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
dialects = st.fixed_dictionaries(
    {
        "encoding": encodings,
        "padding": st.sampled_from(["", " "]),
        "gaps": st.booleans(),
        "delimiter": st.sampled_from(",;\t"),
        "lineterminator": st.sampled_from(["\n", "\r\n", "\r"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    }
)
client_stems, packet_stems = st.sampled_from(["", "pc", "Zoë "]), st.sampled_from(["", "p"])


def written(rows, encoding, padding, gaps, **dialect):
    text = io.StringIO()
    writer = csv.writer(text, **dialect)
    for row in rows:
        writer.writerow([padding + cell + padding for cell in row])
        writer.writerows([[]] * gaps)
    return text.getvalue().encode(encoding)


def expected_of(mask, client_stem="", packet_stem=""):
    return {
        f"{client_stem}{row}": {f"{packet_stem}{at}" for at, held in enumerate(bits, 1) if held}
        for row, bits in enumerate(mask, 1)
    }


@settings(max_examples=250)
@given(
    masks,
    dialects,
    st.sampled_from(["01", ("FALSE", "TRUE"), ("", "x"), ("0.0", "1.0")]),
    st.none() | client_stems,
    st.none() | packet_stems,
    st.sampled_from(["", "name"]),
    st.booleans(),
    st.booleans(),
)
def test_matrix_round_trip(mask, dialect, marks, clients, packets, corner, title, transpose):
    if not marks[0] and clients is None:
        mask = [[True, *bits[1:]] for bits in mask]  # an empty client would be in doubt
    expected = expected_of(mask, clients or "", packets or "")
    labels, header = (packets, clients) if transpose else (clients, packets)
    rows = [
        [marks[bit] for bit in bits] for bits in (zip(*mask, strict=True) if transpose else mask)
    ]
    width = len(rows[0])
    if labels is not None:
        rows = [[f"{labels}{number}", *row] for number, row in enumerate(rows, 1)]
    if header is not None:
        names = [f"{header}{number}" for number in range(1, width + 1)]
        rows.insert(0, [corner] * (labels is not None) + names)
        rows = [["Who holds what"] + [""] * (len(rows[0]) - 1)] * title + rows
    assert read(written(rows, **dialect), transpose=transpose) == expected


@given(masks, dialects, client_stems, packet_stems, st.booleans(), st.booleans())
def test_pairs_round_trip(mask, dialect, clients, packets, header, title):
    expected = expected_of(mask, clients, packets)
    rows = [[client, packet] for client in expected for packet in sorted(expected[client]) or [""]]
    if header or not any(any(bits[1:]) for bits in mask[1:]):  # else it may be a matrix of one
        rows = [["Who holds what"]] * title + [["client", "packet"], *rows]
    assert read(written(rows, **dialect)) == expected


@given(masks, encodings)
def test_json_round_trip(mask, encoding):
    lists = [sorted(f"é{packet}" for packet in held) for held in expected_of(mask).values()]
    for document, stem in (
        (lists, "é"),
        ({"clients": dict(enumerate(lists, 1))}, "é"),
        (mask, ""),
        ([list(map(int, bits)) for bits in mask], ""),
    ):
        data = json.dumps(document, ensure_ascii=False).encode(encoding)
        assert read(data) == expected_of(mask, "", stem)


@settings(max_examples=300)
@given(
    st.lists(
        st.lists(st.sampled_from(["", "0", "1", "2", "x", "a b", "client", "packet", "note", '"']))
    ),
    st.sampled_from([None, "matrix", "pairs"]),
    st.none() | st.booleans(),
    st.none() | st.booleans(),
    st.booleans(),
)
@example([["", "1"]], None, True, True, True)
def test_any_table_gives_an_instance_or_an_input_error(rows, kind, header, labels, transpose):
    text = "\n".join(map(",".join, rows))
    with suppress(InputError):
        assert read(text, [], format=kind, header=header, labels=labels, transpose=transpose)
