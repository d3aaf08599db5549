from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager

from streamhsmm_connectors.cli.pictures import save_picture

RARE = "\U00010450"  # a letter that matplotlib's own fonts lack


def write_font(path):
    pen, builder = TTGlyphPen(None), FontBuilder(1000, isTTF=True)
    pen.moveTo((0, 0))
    pen.lineTo((500, 700))
    pen.lineTo((900, 0))
    pen.closePath()
    glyphs = dict.fromkeys([".notdef", "rare"], pen.glyph())
    builder.setupGlyphOrder(list(glyphs))
    builder.setupCharacterMap({ord(RARE): "rare"})
    builder.setupGlyf(glyphs)
    builder.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable(
        {"familyName": "Triangles", "styleName": "Regular", "psName": "Triangles"}
    )
    builder.setupOS2()
    builder.setupPost()
    builder.save(path)


def test_a_label_gets_a_font_that_has_it_or_else_a_warning(tmp_path, monkeypatch, capsys):
    installed, manager = [], font_manager.fontManager
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: installed)
    monkeypatch.setattr(manager, "ttflist", [f for f in manager.ttflist if "mpl-data" in f.fname])

    def drawn():
        save_picture(tmp_path / "a.svg", [lambda figure: figure.suptitle(f"é{RARE}")])
        return (tmp_path / "a.svg").read_text(encoding="utf-8"), capsys.readouterr().err

    assert drawn()[1].startswith(f"warning: no installed font has '{RARE}'")
    write_font(tmp_path / "triangles.ttf")
    installed.append(str(tmp_path / "triangles.ttf"))
    picture, message = drawn()
    assert ("Triangles" in picture, message) == (True, "")
