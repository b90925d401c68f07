import threading

from lensscan import progress
from lensscan.progress import Display


def test_a_log_gets_lines_while_the_work_goes_on(capsys, monkeypatch):
    with Display(visible=True).bar("Fitting", 3000) as advance:
        advance(1000)
        assert capsys.readouterr().err == ""
        monkeypatch.setattr(progress, "LOG_INTERVAL", 0)
        advance(500)
        assert capsys.readouterr().err == "Fitting: 1,500 of 3,000\n"


def test_only_a_long_wait_is_explained(monkeypatch):
    display, said, spoken = Display(visible=True), [], threading.Event()
    monkeypatch.setattr(display, "say", lambda text: (said.append(text), spoken.set()))
    with display.if_slow("quick"):
        pass
    monkeypatch.setattr(progress, "PATIENCE", 0)
    with display.if_slow("slow"):
        assert spoken.wait(10)
    assert said == ["slow"]


def test_an_invisible_display_prints_nothing(capsys, monkeypatch):
    monkeypatch.setattr(progress, "LOG_INTERVAL", 0)
    display = Display(visible=False)
    with display.bar("Fitting", 2) as advance, display.status() as report:
        advance(1)
        report("half")
    assert capsys.readouterr() == ("", "")
