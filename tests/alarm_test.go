package tests

import (
	"strings"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
)

func TestAnEtcdAlarmIsNamedBeforeAndDuringAnElection(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{size: "64M"})
	url := c.startEtcd()
	a, b := c.mount("a", "--etcd", url), c.mount("b", "--etcd", url)
	conn, err := grpc.NewClient(strings.TrimPrefix(url, "http://"), grpc.WithTransportCredentials(insecure.NewCredentials()))
	c.must(err)
	defer conn.Close()
	alarm := func(action pb.AlarmRequest_AlarmAction, kind pb.AlarmType) {
		t.Helper()
		_, err := pb.NewMaintenanceClient(conn).Alarm(t.Context(), &pb.AlarmRequest{Action: action, MemberID: 1, Alarm: kind})
		c.must(err)
	}

	alarm(pb.AlarmRequest_ACTIVATE, pb.AlarmType_NOSPACE)
	if problems := b.status().Problems; len(problems) != 1 || !strings.Contains(problems[0], "NOSPACE") || !strings.Contains(problems[0], "disarm") {
		t.Fatalf("status names %q", problems)
	}
	b.awaitLog("NOSPACE")
	a.kill()
	b.awaitLog("waiting to elect a leader")
	alarm(pb.AlarmRequest_DEACTIVATE, pb.AlarmType_NOSPACE)
	b.write("f", "")
	c.eventually("status to be content", func() bool { return b.status().OK })

	alarm(pb.AlarmRequest_ACTIVATE, pb.AlarmType_CORRUPT)
	c.refused(c.run(a.command()), 1, "CORRUPT alarm")
	alarm(pb.AlarmRequest_DEACTIVATE, pb.AlarmType_CORRUPT)
	a.start()
}
