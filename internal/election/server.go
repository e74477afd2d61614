package election

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/url"
	"os"
	"time"

	"go.etcd.io/etcd/server/v3/embed"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3rpc"
	"go.etcd.io/etcd/server/v3/storage/wal"
	"go.uber.org/zap/zapcore"
	"google.golang.org/grpc"

	"github.com/scout-archive/scout/internal/sys/logging"
)

func init() {
	// etcd preallocates two log files of this size, by default 64 MB each, and
	// the state folder is usually in memory.
	wal.SegmentSizeBytes = 256 << 10
}

// server is a running embedded etcd. Its fields are filled in as it starts.
type server struct {
	dir    stateDir
	lock   *os.File
	probes net.Listener
	data   string
	etcd   *embed.Etcd
	grpc   *grpc.Server
}

// startServer starts an empty etcd. It takes over lock, the locked host file.
func startServer(ctx context.Context, dir stateDir, lock *os.File) (*server, error) {
	s := &server{dir: dir, lock: lock}
	if err := s.start(ctx); err != nil {
		s.stop()
		return nil, err
	}
	return s, nil
}

func (s *server) start(ctx context.Context) error {
	if err := s.dir.wipe(); err != nil {
		return err
	}
	// Probes are answered from the first, and apart from etcd: a node must not
	// be killed because the disk under the state folder is slow.
	probes, err := s.dir.listen(probeSocket)
	if err != nil {
		return err
	}
	s.probes = probes
	go answerProbes(probes)

	s.data, err = os.MkdirTemp(string(s.dir), dataPrefix)
	if err != nil {
		return err
	}
	s.etcd, err = embed.StartEtcd(serverConfig(s.data))
	if err != nil {
		return err
	}
	select {
	case <-s.etcd.Server.ReadyNotify():
	case <-s.etcd.Server.StopNotify():
		return errors.New("etcd stopped as it started")
	case <-ctx.Done():
		return ctx.Err()
	}
	clients, err := s.dir.listen(etcdSocket)
	if err != nil {
		return err
	}
	s.grpc = v3rpc.Server(s.etcd.Server, nil, nil, grpc.WaitForHandlers(true))
	go func() { _ = s.grpc.Serve(clients) }() // ends with stop
	return nil
}

func serverConfig(dir string) *embed.Config {
	c := embed.NewConfig()
	c.Name, c.Dir = "scout", dir

	// etcd opens no listener of its own. Its only member needs a name for
	// itself, which nothing dials.
	nowhere := []url.URL{{Scheme: "unix", Host: "scout:0"}}
	c.ListenPeerUrls, c.ListenClientUrls = nil, nil
	c.AdvertisePeerUrls, c.AdvertiseClientUrls = nowhere, nowhere
	c.InitialCluster = c.InitialClusterFromName(c.Name)

	c.UnsafeNoFsync = true
	c.TickMs, c.ElectionMs = 20, 100
	c.QuotaBackendBytes = 32 << 20 // also sizes the memory map
	c.SnapshotCount, c.SnapshotCatchUpEntries = 1000, 100
	c.MaxSnapFiles, c.MaxWalFiles = 1, 1
	c.AutoCompactionMode, c.AutoCompactionRetention = embed.CompactorModeRevision, "100"

	// Silent, but for the fatal error of an etcd that takes the process down.
	c.ZapLoggerBuilder = embed.NewZapLoggerBuilder(logging.Zap(slog.Default(), "the embedded etcd", zapcore.PanicLevel))
	return c
}

// answerProbes hangs up on each caller, which shows that this process runs.
func answerProbes(l net.Listener) {
	for {
		conn, err := l.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			time.Sleep(retryPause)
		default:
			conn.Close()
		}
	}
}

// healthy reports whether etcd runs and can be found. Another coordinator may have
// evicted this one, or a cleaner of temporary files may have removed its files.
func (s *server) healthy() bool {
	select {
	case <-s.etcd.Server.StopNotify():
		return false
	default:
	}
	for _, path := range []string{s.data, s.dir.path(etcdSocket), s.dir.path(probeSocket)} {
		if _, err := os.Lstat(path); err != nil {
			return false
		}
	}
	return isAtPath(s.lock)
}

// stop leaves the socket files: after an eviction they are a successor's.
func (s *server) stop() {
	if s.grpc != nil {
		s.grpc.Stop()
	}
	if s.etcd != nil {
		s.etcd.Close()
	}
	_ = os.RemoveAll(s.data) // the next to start, or the last to leave, tries again
	if s.probes != nil {
		s.probes.Close()
	}
	unlockAndClose(s.lock)
}
