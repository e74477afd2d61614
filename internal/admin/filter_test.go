package admin

import (
	"fmt"
	"reflect"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/scout-archive/scout/internal/fs/query"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
)

// fill gives every field below v a value that no other has.
func fill(v reflect.Value, next *int) {
	*next++
	switch {
	case v.Type() == reflect.TypeFor[time.Time]():
		v.Set(reflect.ValueOf(time.Unix(int64(*next), 1)))
	case v.Kind() == reflect.Struct:
		for _, field := range v.Fields() {
			fill(field, next)
		}
	case v.Kind() == reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 2, 2))
		fill(v.Index(0), next)
		fill(v.Index(1), next)
	case v.Kind() == reflect.String:
		v.SetString(fmt.Sprint(*next, "\xff"))
	case v.Kind() == reflect.Bool:
		v.SetBool(true)
	case v.CanInt():
		v.SetInt(int64(*next))
	default:
		v.SetUint(uint64(*next))
	}
}

// A test that was lost on the way would make find list files that fail it.
func TestEveryTestOfAFilterReachesTheService(t *testing.T) {
	var full query.Filter
	fill(reflect.ValueOf(&full).Elem(), new(int))
	filters := []query.Filter{full, {}}
	for _, a := range []query.ArchiveTests{{Lost: true}, {Pinned: true}, {Unpinned: true}, {NoRule: true}} {
		filters = append(filters, query.Filter{Archive: a})
	}
	for _, f := range []query.FixityTests{{NoSum: true}, {NeverVerified: true}} {
		filters = append(filters, query.Filter{Fixity: f})
	}
	for _, sent := range filters {
		received := &controlpb.Filter{}
		encoded, err := proto.Marshal(EncodeFilter(&sent))
		if err != nil || proto.Unmarshal(encoded, received) != nil {
			t.Fatal(err)
		}
		if got := decodeFilter(received); !reflect.DeepEqual(got, sent) {
			t.Errorf("sent\n%+v, and got\n%+v", sent, got)
		}
	}
}
