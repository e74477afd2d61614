package logging

import (
	"bytes"
	"encoding/json"
	"log"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"google.golang.org/grpc/grpclog"
)

type line struct {
	Level, Msg, Text string
	N, Suppressed    int
	Details          struct{ Member string }
}

type recorder struct {
	mu    sync.Mutex
	lines []line
}

func (r *recorder) Write(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	var l line
	err := json.NewDecoder(bytes.NewReader(p)).Decode(&l)
	r.lines = append(r.lines, l)
	return len(p), err
}

func (r *recorder) take() []line {
	r.mu.Lock()
	defer r.mu.Unlock()
	lines := r.lines
	r.lines = nil
	return lines
}

func newLog() (*slog.Logger, *recorder) {
	r := &recorder{}
	return slog.New(Throttle(slog.NewJSONHandler(r, nil))), r
}

func TestAFloodIsALineAMinuteAndNoneGoesUncounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		logger, out := newLog()
		const seconds = 3600
		for n := range seconds {
			logger.With("n", n).Warn("again")
			time.Sleep(time.Second)
		}
		time.Sleep(interval)
		lines, total := out.take(), 0
		for _, l := range lines {
			total += 1 + l.Suppressed
		}
		if last := lines[len(lines)-1]; len(lines) > burst+61 || total != seconds || last.N != seconds-1 {
			t.Errorf("%d lines stand for %d, and the last is %+v", len(lines), total, last)
		}
		time.Sleep(burst * interval)
		for range burst {
			logger.Warn("again")
		}
		if lines := out.take(); len(lines) != burst {
			t.Errorf("%d lines after a quiet time", len(lines))
		}
	})
}

func TestAFloodHidesNoOtherMessage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		logger, out := newLog()
		for range 100 {
			logger.Error("again")
			logger.Info("asked for")
		}
		logger.Warn("new")
		if lines := out.take(); len(lines) != burst+101 || lines[len(lines)-1].Msg != "new" {
			t.Errorf("%+v", lines)
		}
	})
}

func TestLibrariesLogInTheSameFormat(t *testing.T) {
	logger, out := newLog()
	SetDefault(logger)
	log.Print("from Pebble")
	grpclog.Warning("a connection has ended")
	grpclog.Error("from gRPC")
	Std(logger, "net/http").Print("from a server")
	etcd := Zap(logger, "etcd", zapcore.ErrorLevel).With(zap.String("member", "m"))
	etcd.Warn("slow")
	etcd.Error("from etcd")
	var got []string
	for _, l := range out.take() {
		got = append(got, strings.TrimSpace(l.Level+" "+l.Msg+": "+l.Text+" "+l.Details.Member))
	}
	want := []string{
		"WARN a library reports: from Pebble", "ERROR grpc reports: from gRPC",
		"WARN net/http reports: from a server", "ERROR etcd reports: from etcd m",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}
