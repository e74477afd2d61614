package format

import (
	"slices"
	"testing"
	"time"
)

func TestStagingItemsSurviveEncoding(t *testing.T) {
	at := time.UnixMilli(1e12)
	stage := Stage{UID: 1 << 31, Affinity: 2, Ino: 3, Bytes: 4, Since: at, Tries: 5, Cause: "six", Due: at.Add(time.Second)}
	if got, err := ParseStage(stage.Key(), stage.Encode()); err != nil || got != stage {
		t.Errorf("got %+v, %v", got, err)
	}
	if first, last := StagesOf(stage.UID); stage.Key().Less(first) || last.Less(stage.Key()) {
		t.Errorf("%v is not between %v and %v", stage.Key(), first, last)
	}
	list := StageList{ID: 1, UID: 2, Ahead: 3, Idle: time.Hour, Since: at, Moved: at.Add(time.Second), Next: 4, Count: 5, Cause: "six"}
	if got, err := ParseStageList(ListKey(1), list.Encode()); err != nil || got != list {
		t.Errorf("got %+v, %v", got, err)
	}
	inos := []Ino{7, 1 << 60, 2}
	if got, err := ParseListPage(ListPageKey(1, 3), EncodeListPage(inos)); err != nil || !slices.Equal(got, inos) {
		t.Errorf("got %v, %v", got, err)
	}
	if CheckStaging(ListPageKey(1, 2), EncodeListPage(inos)) == nil {
		t.Error("a page may begin before its list does")
	}
}

func FuzzStaging(f *testing.F) {
	f.Add(EncodeListPage([]Ino{1, 2}))
	f.Add((&StageList{Count: 1}).Encode())
	f.Fuzz(func(t *testing.T, value []byte) {
		for _, k := range []Key{ItemStages.Key(), ListKey(1), ScheduleKey(1)} {
			_ = CheckStaging(k, value)
		}
		if inos, _ := ParseListPage(ListPageKey(1, 1<<40), value); len(inos) > min(len(value), MaxListPage) {
			t.Fatalf("%d inodes from %d bytes", len(inos), len(value))
		}
	})
}
