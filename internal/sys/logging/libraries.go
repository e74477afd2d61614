package logging

import (
	"context"
	"log"
	"log/slog"
	"strings"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"go.uber.org/zap/zapgrpc"
	"google.golang.org/grpc/grpclog"
)

// SetDefault sends all logging of the process to one logger: slog's default, gRPC's, and that of
// package log, which Pebble uses. It must be called before any use of gRPC.
func SetDefault(to *slog.Logger) {
	slog.SetDefault(to)
	log.SetOutput(libraryWriter{to, "a library"})
	// gRPC warns of every connection that ends.
	grpclog.SetLoggerV2(zapgrpc.NewLogger(Zap(to, "grpc", zapcore.ErrorLevel)))
}

// Std returns a logger for a library, whose lines become warnings.
func Std(to *slog.Logger, library string) *log.Logger {
	return log.New(libraryWriter{to, library}, "", 0)
}

// libraryWriter puts a library's text in an attribute, so that the message is a constant for Throttle.
type libraryWriter struct {
	to      *slog.Logger
	library string
}

func (l libraryWriter) Write(p []byte) (int, error) {
	l.log(slog.LevelWarn, strings.TrimSpace(string(p)))
	return len(p), nil
}

func (l libraryWriter) log(level slog.Level, text string, attrs ...slog.Attr) {
	l.to.LogAttrs(context.Background(), level, l.library+" reports", append([]slog.Attr{slog.String("text", text)}, attrs...)...)
}

// Zap returns a logger for a library, whose entries from a level up become errors.
func Zap(to *slog.Logger, library string, from zapcore.Level) *zap.Logger {
	return zap.New(zapCore{LevelEnabler: from, lines: libraryWriter{to, library}})
}

type zapCore struct {
	zapcore.LevelEnabler
	lines  libraryWriter
	fields []zapcore.Field
}

func (c zapCore) With(fields []zapcore.Field) zapcore.Core {
	c.fields = append(c.fields[:len(c.fields):len(c.fields)], fields...)
	return c
}

func (c zapCore) Check(e zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if c.Enabled(e.Level) {
		return checked.AddCore(e, c)
	}
	return checked
}

func (c zapCore) Write(e zapcore.Entry, fields []zapcore.Field) error {
	details := zapcore.NewMapObjectEncoder()
	for _, f := range append(c.fields[:len(c.fields):len(c.fields)], fields...) {
		f.AddTo(details)
	}
	var attrs []slog.Attr
	if len(details.Fields) > 0 {
		attrs = append(attrs, slog.Any("details", details.Fields))
	}
	c.lines.log(slog.LevelError, e.Message, attrs...)
	return nil
}

func (zapCore) Sync() error { return nil }
