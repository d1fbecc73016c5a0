from physiotorch.records import find_records


def test_a_folder_lists_records_but_not_their_segments(write, tmp_path):
    write("part", folder=tmp_path / "ward 1")
    write("part")
    (tmp_path / "ward 1/layout.hea").write_text("layout 0 125 0\n")
    (tmp_path / "ward 1/whole.v2.hea").write_text("whole/2 2 125\nlayout 0\npart 9001\n")
    (tmp_path / "broken.hea").write_bytes(b"\xff\x00")
    (tmp_path / "._part.hea").write_bytes(b"\x00")
    found = find_records([tmp_path, tmp_path / "ward 1/../part"])
    assert found == [(tmp_path / f"{name}.hea", name) for name in ("broken", "part", "ward 1/whole.v2")]


def test_names_never_collide(write, tmp_path):
    inputs = [write("rec", folder=tmp_path / "a"), write("REC", folder=tmp_path / "b").parent, tmp_path / "gone"]
    assert [(found.name, found.path.parent) for found in find_records(inputs)] == [
        ("REC_2", tmp_path / "b"),
        ("gone", tmp_path),
        ("rec", tmp_path / "a"),
    ]
