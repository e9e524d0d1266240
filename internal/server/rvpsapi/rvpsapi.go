// Package rvpsapi speaks the API of Trustee's reference value provider service,
// over gRPC and over the REST routes of Anolis's gateway.
package rvpsapi

import (
	"context"
	"errors"
	"log/slog"
	"net/http"

	"github.com/rvctl/rvctl/internal/fault"
	"github.com/rvctl/rvctl/internal/input"
	"github.com/rvctl/rvctl/internal/server/api"
	"github.com/rvctl/rvctl/internal/server/follower"
	"github.com/rvctl/rvctl/internal/trustee"
	"github.com/rvctl/rvctl/internal/trustee/rvpspb"
	"github.com/rvctl/rvctl/internal/web/allowlist"
	"github.com/rvctl/rvctl/store"
	"github.com/rvctl/rvctl/verify"
)

// A Service answers queries from a store, and imports into it what verifies.
type Service struct {
	Follower *follower.Follower
	Trustee  trustee.Version
	Log      *slog.Logger

	// Trust returns the policy in force.
	Trust   func(context.Context, *store.Store) (*verify.Policy, error)
	Verify  verify.Options
	Sources allowlist.Limits
	// MaxFetched bounds the sources of one list together, as all are held until it is stored.
	MaxFetched int64
}

// Register implements [api.API].
func (s *Service) Register(mux api.Mux) {
	mux.Route("GET", "/api/rvps/query", api.Get, s.restQuery, "/api/rvps/query/{name...}")
	mux.Route("POST", "/api/rvps/register", api.Write, s.restRegister)
	mux.Route("POST", "/api/rvps/set_reference_value_list", api.Write, s.restSetList)
	mux.Route("DELETE", "/api/rvps/delete/{name...}", api.Write, s.restDelete)
	mux.Service(&rvpspb.ReferenceValueProviderService_ServiceDesc, rvpsService{service: s}, map[string]api.Lane{
		rvpspb.ReferenceValueProviderService_QueryReferenceValue_FullMethodName: api.Query,
	})
}

func (s *Service) restQuery(w http.ResponseWriter, r *http.Request) error {
	name := r.PathValue("name")
	text, err := s.query(r.Context(), name)
	switch {
	case err != nil:
		return err
	case text == "":
		return fault.Refuse(api.NoValue, "the store has no value named %.200q", name)
	}
	return api.Reply(w, api.JSON, text)
}

func (s *Service) restRegister(w http.ResponseWriter, r *http.Request) error {
	var body struct {
		Message string `json:"message"`
	}
	if err := api.ReadJSON(w, r, input.MaxSize, &body); err != nil {
		return err
	}
	if body.Message == "" {
		return errors.New(`the body must be {"message": "..."}, with the register message as a string`)
	}
	return s.register(r.Context(), []byte(body.Message), true) // only Anolis has this route, and it merges
}

func (s *Service) restSetList(w http.ResponseWriter, r *http.Request) error {
	body, err := api.ReadBody(w, r, input.MaxSize)
	if err != nil {
		return err
	}
	return s.setList(r.Context(), body)
}

func (s *Service) restDelete(_ http.ResponseWriter, r *http.Request) error {
	return s.deleteValue(r.Context(), r.PathValue("name"))
}

type rvpsService struct {
	rvpspb.UnimplementedReferenceValueProviderServiceServer
	service *Service
}

// QueryReferenceValue leaves the field out for an unknown name. Anolis reads that
// as its empty string, while upstream would fail to parse one that was present.
func (r rvpsService) QueryReferenceValue(ctx context.Context, request *rvpspb.ReferenceValueQueryRequest) (*rvpspb.ReferenceValueQueryResponse, error) {
	text, err := r.service.query(ctx, request.GetReferenceValueId())
	if text == "" {
		return &rvpspb.ReferenceValueQueryResponse{}, err
	}
	return &rvpspb.ReferenceValueQueryResponse{ReferenceValueResults: &text}, nil
}

func (r rvpsService) RegisterReferenceValue(ctx context.Context, request *rvpspb.ReferenceValueRegisterRequest) (*rvpspb.ReferenceValueRegisterResponse, error) {
	return &rvpspb.ReferenceValueRegisterResponse{}, r.service.register(ctx, []byte(request.GetMessage()), r.service.Trustee.Merges())
}

func (r rvpsService) DeleteReferenceValue(ctx context.Context, request *rvpspb.ReferenceValueDeleteRequest) (*rvpspb.ReferenceValueDeleteResponse, error) {
	return &rvpspb.ReferenceValueDeleteResponse{}, r.service.deleteValue(ctx, request.GetName())
}

func (r rvpsService) SetReferenceValueList(ctx context.Context, request *rvpspb.ReferenceValueListRequest) (*rvpspb.ReferenceValueListResponse, error) {
	return &rvpspb.ReferenceValueListResponse{}, r.service.setList(ctx, []byte(request.GetPayload()))
}
