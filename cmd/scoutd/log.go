package main

import (
	"errors"
	"io"
	"log/slog"
	"log/syslog"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/scout-archive/scout/internal/sys/cli"
	"github.com/scout-archive/scout/internal/sys/daemon"
	"github.com/scout-archive/scout/internal/sys/logging"
)

// logFlags say what is logged, and how.
type logFlags struct {
	level  logLevel
	format logFormat
}

func (l *logFlags) addFlags(flags *pflag.FlagSet) {
	l.level.Level = slog.LevelWarn
	flags.Var(&l.level, "log-level", "debug, info, warn or error")
	flags.Var(&l.format, "log-format", "text or json")
}

// args returns the flags for a child.
func (l *logFlags) args() []string {
	args := []string{"--log-level", l.level.String()}
	if l.format != "" {
		args = append(args, "--log-format", l.format.String())
	}
	return args
}

func (l *logFlags) handler(w io.Writer) slog.Handler {
	options := &slog.HandlerOptions{Level: l.level.Level}
	if l.format == "json" {
		return slog.NewJSONHandler(w, options)
	}
	return slog.NewTextHandler(w, options)
}

// open returns the log of the whole process.
func (l *logFlags) open(w io.Writer) *slog.Logger {
	log := slog.New(logging.Throttle(l.handler(w)))
	logging.SetDefault(log)
	return log
}

// logExit logs the error that a command ends with. One that keeps it from starting
// is left for the person who typed it, as a plain line, unless they named a format.
func (l *logFlags) logExit(cmd *cobra.Command, started bool, err error) error {
	if err == nil || errors.Is(err, cli.ErrReported) || !started && l.format == "" {
		return err
	}
	slog.New(l.handler(cmd.Root().ErrOrStderr())).Error("scoutd stops", slog.String("error", err.Error()))
	return cli.ErrReported
}

// logLevel is a slog.Level as a flag.
type logLevel struct{ slog.Level }

func (l *logLevel) Set(text string) error {
	if l.UnmarshalText([]byte(text)) != nil {
		return errors.New("use debug, info, warn or error")
	}
	return nil
}

func (l *logLevel) String() string { return strings.ToLower(l.Level.String()) }

func (*logLevel) Type() string { return "level" }

// logFormat is a flag, which is empty if it was not given.
type logFormat string

func (f *logFormat) Set(text string) error {
	if text != "text" && text != "json" {
		return errors.New("use text or json")
	}
	*f = logFormat(text)
	return nil
}

func (f *logFormat) String() string {
	if *f == "" {
		return "text"
	}
	return string(*f)
}

func (*logFormat) Type() string { return "format" }

// openLog returns where the log goes. The line that a node fails with goes there too.
func (n *node) openLog(root *cobra.Command) (io.Writer, error) {
	if n.logFile != "" {
		f, err := daemon.OpenLogFile(n.logFile)
		if err == nil && !n.daemon { // A daemon's standard error becomes the file.
			root.SetErr(io.MultiWriter(f, os.Stderr))
		}
		return f, err
	}
	if n.daemon {
		if log, err := syslog.New(syslog.LOG_DAEMON|syslog.LOG_NOTICE, "scoutd"); err == nil {
			root.SetErr(io.MultiWriter(os.Stderr, log))
			return log, nil
		}
	}
	return os.Stderr, nil
}
