package server

import (
	"context"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/rvctl/rvctl/internal/trustee"
	pb "github.com/rvctl/rvctl/internal/trustee/attestationpb"
	"github.com/rvctl/rvctl/internal/trustee/rvpspb"
)

type rvpsService struct {
	rvpspb.UnimplementedReferenceValueProviderServiceServer
	server *Server
}

// QueryReferenceValue leaves the field out for an unknown name. Anolis reads that
// as its empty string, while upstream would fail to parse one that was present.
func (r rvpsService) QueryReferenceValue(ctx context.Context, request *rvpspb.ReferenceValueQueryRequest) (*rvpspb.ReferenceValueQueryResponse, error) {
	text, err := r.server.query(ctx, request.GetReferenceValueId())
	if text == "" {
		return &rvpspb.ReferenceValueQueryResponse{}, err
	}
	return &rvpspb.ReferenceValueQueryResponse{ReferenceValueResults: &text}, nil
}

func (r rvpsService) RegisterReferenceValue(ctx context.Context, request *rvpspb.ReferenceValueRegisterRequest) (*rvpspb.ReferenceValueRegisterResponse, error) {
	return &rvpspb.ReferenceValueRegisterResponse{}, r.server.register(ctx, []byte(request.GetMessage()), r.server.config.Trustee.Merges())
}

func (r rvpsService) DeleteReferenceValue(ctx context.Context, request *rvpspb.ReferenceValueDeleteRequest) (*rvpspb.ReferenceValueDeleteResponse, error) {
	return &rvpspb.ReferenceValueDeleteResponse{}, r.server.deleteValue(ctx, request.GetName())
}

func (r rvpsService) SetReferenceValueList(ctx context.Context, request *rvpspb.ReferenceValueListRequest) (*rvpspb.ReferenceValueListResponse, error) {
	return &rvpspb.ReferenceValueListResponse{}, r.server.setList(ctx, []byte(request.GetPayload()))
}

type attestationService struct {
	pb.UnimplementedAttestationServiceServer
	server *Server
}

// attestationDescription gives AttestationEvaluate the request that the version sends.
func attestationDescription(version trustee.Version) *grpc.ServiceDesc {
	service := pb.AttestationService_ServiceDesc
	if version != trustee.V013 {
		return &service
	}
	service.Methods = slices.Clone(service.Methods)
	i := slices.IndexFunc(service.Methods, func(m grpc.MethodDesc) bool { return m.MethodName == "AttestationEvaluate" })
	service.Methods[i].Handler = func(a any, ctx context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
		var request pb.FlatAttestationRequest
		if err := decode(&request); err != nil {
			return nil, err
		}
		return a.(attestationService).evaluateFlat(ctx, &request)
	}
	return &service
}

func (a attestationService) AttestationEvaluate(ctx context.Context, request *pb.AttestationRequest) (*pb.AttestationResponse, error) {
	var items []item
	for _, r := range request.GetVerificationRequests() {
		it := item{tee: r.GetTee(), evidence: r.GetEvidence(), hash: r.GetRuntimeDataHashAlgorithm()}
		switch data := r.GetRuntimeData().(type) {
		case *pb.IndividualAttestationRequest_RawRuntimeData:
			it.runtimeRaw = &data.RawRuntimeData
		case *pb.IndividualAttestationRequest_StructuredRuntimeData:
			it.runtimeJSON = &data.StructuredRuntimeData
		}
		switch data := r.GetInitData().(type) {
		case *pb.IndividualAttestationRequest_InitDataDigest:
			it.initDataDigest = &data.InitDataDigest
		case *pb.IndividualAttestationRequest_InitDataToml:
			it.initDataTOML = &data.InitDataToml
		}
		items = append(items, it)
	}
	token, err := a.server.attest(ctx, items, request.GetPolicyIds())
	return &pb.AttestationResponse{AttestationToken: token}, err
}

func (a attestationService) evaluateFlat(ctx context.Context, r *pb.FlatAttestationRequest) (*pb.AttestationResponse, error) {
	it := item{tee: r.GetTee(), evidence: r.GetEvidence(), hash: r.GetRuntimeDataHashAlgorithm()}
	switch data := r.GetRuntimeData().(type) {
	case *pb.FlatAttestationRequest_RawRuntimeData:
		it.runtimeRaw = &data.RawRuntimeData
	case *pb.FlatAttestationRequest_StructuredRuntimeData:
		it.runtimeJSON = &data.StructuredRuntimeData
	}
	switch data := r.GetInitData().(type) {
	case *pb.FlatAttestationRequest_RawInitData:
		it.initDataDigest = &data.RawInitData
	case *pb.FlatAttestationRequest_StructuredInitData:
		return nil, errStructuredInitData
	}
	token, err := a.server.attest(ctx, []item{it}, r.GetPolicyIds())
	return &pb.AttestationResponse{AttestationToken: token}, err
}

func (a attestationService) GetAttestationChallenge(context.Context, *pb.ChallengeRequest) (*pb.ChallengeResponse, error) {
	challenge, err := a.server.challenge()
	return &pb.ChallengeResponse{AttestationChallenge: challenge}, err
}

func (a attestationService) SetAttestationPolicy(ctx context.Context, request *pb.SetPolicyRequest) (*pb.SetPolicyResponse, error) {
	return &pb.SetPolicyResponse{}, a.server.setPolicy(ctx, request.GetPolicyId(), request.GetPolicy())
}

func (a attestationService) GetAttestationPolicy(ctx context.Context, request *pb.GetPolicyRequest) (*pb.GetPolicyResponse, error) {
	p, err := a.server.getPolicy(ctx, request.GetPolicyId())
	if err != nil {
		return nil, err
	}
	return &pb.GetPolicyResponse{Policy: p.encoded}, nil
}

func (a attestationService) ListAttestationPolicies(ctx context.Context, _ *pb.ListPoliciesRequest) (*pb.ListPoliciesResponse, error) {
	policies, err := a.server.listPolicies(ctx)
	response := &pb.ListPoliciesResponse{}
	for _, p := range policies {
		response.Policies = append(response.Policies, &pb.ListPoliciesResponse_PolicyInfo{PolicyId: p.id, PolicyHash: p.hash})
	}
	return response, err
}

func (a attestationService) DeleteAttestationPolicy(ctx context.Context, request *pb.DeletePolicyRequest) (*pb.DeletePolicyResponse, error) {
	return &pb.DeletePolicyResponse{}, a.server.deletePolicy(ctx, request.GetPolicyId())
}

// healthService is not gRPC's own, whose Watch would hold up a shutdown.
type healthService struct {
	grpc_health_v1.UnimplementedHealthServer
	server *Server
	grpc   *grpc.Server
}

func (h healthService) status(service string) grpc_health_v1.HealthCheckResponse_ServingStatus {
	switch _, known := h.grpc.GetServiceInfo()[service]; {
	case service != "" && !known:
		return grpc_health_v1.HealthCheckResponse_SERVICE_UNKNOWN
	case h.server.healthy():
		return grpc_health_v1.HealthCheckResponse_SERVING
	}
	return grpc_health_v1.HealthCheckResponse_NOT_SERVING
}

func (h healthService) Check(_ context.Context, request *grpc_health_v1.HealthCheckRequest) (*grpc_health_v1.HealthCheckResponse, error) {
	now := h.status(request.GetService())
	if now == grpc_health_v1.HealthCheckResponse_SERVICE_UNKNOWN {
		return nil, status.Error(codes.NotFound, "unknown service")
	}
	return &grpc_health_v1.HealthCheckResponse{Status: now}, nil
}

func (h healthService) Watch(request *grpc_health_v1.HealthCheckRequest, stream grpc_health_v1.Health_WatchServer) error {
	for sent := grpc_health_v1.HealthCheckResponse_UNKNOWN; ; {
		if now := h.status(request.GetService()); now != sent {
			if err := stream.Send(&grpc_health_v1.HealthCheckResponse{Status: now}); err != nil {
				return err
			}
			sent = now
		}
		select {
		case <-time.After(pollInterval):
		case <-stream.Context().Done():
			return nil
		case <-h.server.stopping:
			return stream.Send(&grpc_health_v1.HealthCheckResponse{Status: grpc_health_v1.HealthCheckResponse_NOT_SERVING})
		}
	}
}
