package cli

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
	"golang.org/x/term"
)

const (
	// These switch to the alternate screen, with no cursor and no wrapping, and back.
	enterScreen = "\x1b[?1049h\x1b[?25l\x1b[?7l"
	leaveScreen = "\x1b[?7h\x1b[?25h\x1b[?1049l"

	home       = "\x1b[H"
	eraseLine  = "\x1b[2K"
	eraseBelow = "\x1b[J"
)

// A Renderer gives the lines for a screen of some size.
type Renderer func(columns, rows int) []string

// A screen is the terminal, while Watch has it.
type screen struct {
	// savedMode is the terminal's mode before it was taken; nil if standard input is not one.
	savedMode *unix.Termios
}

// Watch draws with each Renderer in place of the last, on the terminal at standard output,
// until the channel is closed, ctx ends, or the user types q. It draws again when the
// window changes, and leaves the terminal as it was, also while stopped by Ctrl-Z.
// The caller must end ctx on the signals that would kill the process.
func Watch(ctx context.Context, renderers <-chan Renderer) (err error) {
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, syscall.SIGWINCH, syscall.SIGTSTP)
	defer signal.Stop(signals)
	ctx, quit := context.WithCancel(ctx)
	defer quit()
	var s screen
	defer func() { err = errors.Join(err, s.leave()) }()
	err = s.enter()
	if s.savedMode != nil {
		go quitOnQ(quit)
	}
	var shown Renderer = func(int, int) []string { return nil }
	for err == nil {
		var more bool
		select {
		case <-ctx.Done():
			return nil
		case shown, more = <-renderers:
			if !more {
				return nil
			}
		case sig := <-signals:
			if sig == syscall.SIGTSTP {
				err = s.suspend()
			}
		}
		err = errors.Join(err, draw(shown))
	}
	return err
}

// enter has keys come at once and unechoed. Ctrl-C and Ctrl-Z remain signals.
func (s *screen) enter() (err error) {
	s.savedMode = nil
	if term.IsTerminal(unix.Stdin) {
		s.savedMode, err = unix.IoctlGetTermios(unix.Stdin, unix.TCGETS)
		if err != nil {
			s.savedMode = nil
			return err
		}
		mode := *s.savedMode
		mode.Lflag &^= unix.ICANON | unix.ECHO
		mode.Cc[unix.VMIN], mode.Cc[unix.VTIME] = 1, 0
		err = unix.IoctlSetTermios(unix.Stdin, unix.TCSETS, &mode)
	}
	_, failure := os.Stdout.WriteString(enterScreen)
	return errors.Join(err, failure)
}

func (s *screen) leave() error {
	_, err := os.Stdout.WriteString(leaveScreen)
	if s.savedMode != nil {
		err = errors.Join(err, unix.IoctlSetTermios(unix.Stdin, unix.TCSETS, s.savedMode))
	}
	return err
}

// suspend returns once the process has been stopped and continued.
func (s *screen) suspend() error {
	continued := make(chan os.Signal, 1)
	signal.Notify(continued, syscall.SIGCONT)
	defer signal.Stop(continued)
	if err := errors.Join(s.leave(), syscall.Kill(os.Getpid(), syscall.SIGSTOP)); err != nil {
		return err
	}
	<-continued
	return s.enter()
}

func quitOnQ(quit func()) {
	var key [1]byte
	for key[0] != 'q' && key[0] != 'Q' {
		if _, err := os.Stdin.Read(key[:]); err != nil {
			return
		}
	}
	quit()
}

// draw writes once, and never clears the whole screen, so that nothing flickers.
func draw(render Renderer) error {
	columns, rows := ScreenSize()
	lines := render(columns, rows)
	var text strings.Builder
	text.WriteString(home)
	for i, line := range lines[:min(len(lines), rows)] {
		text.WriteString(eraseLine + clip(line, columns))
		if i < rows-1 {
			text.WriteString("\r\n")
		}
	}
	if len(lines) < rows {
		text.WriteString(eraseBelow)
	}
	_, err := os.Stdout.WriteString(text.String())
	return err
}
