# One table per system, in the form that a job file's `convention` key takes.
# The first that matches is used. docs/conventions.md has a recipe for each.

nemo:
  recognise_variables: [bckin*]
  recognise_files: [assim_background_state*]
  pairs:
    bckint: [thetao, toce, votemper, bigthetao, thetao_con, toce_con, thetao_pot, toce_pot, tn]
    bckins: [so, soce, vosaline, so_abs, soce_abs, so_pra, soce_pra, sn]
    bckinu: [uo, uoce, vozocrtx, un]
    bckinv: [vo, voce, vomecrty, vn]
    bckineta: [zos, ssh, sossheig, sshn]
    bckinseaice: [siconc, ileadfra, soicecov]
    bckinsit: [sithic, sithick, iicethic]
    tn: [thetao, toce, votemper]
    sn: [so, soce, vosaline]
    un: [uo, uoce, vozocrtx]
    vn: [vo, voce, vomecrty]
    sshn: [zos, ssh, sossheig]
  leave_out: [e3*]
  times:
    - {variable: time, format: YYYYMMDD.HHMMSS}
    - {variable: rdastp, format: YYYYMMDD.HHMMSS}
  increments: {missing_above: 1.0e+10}  # as the model itself reads them
  pair: window

dart:
  recognise_variables: [CopyMetaData, MemberMetadata]
  recognise_attributes: {DART_*: "*", assim_model_source: "*"}
  recognise_files: ["*.dart.*"]
  leave_out: ["*_priorinf_*", "*_postinf_*"]
  skip_files: ["*_priorinf_*", "*_postinf_*"]
  times:
    - {attribute: [nyr, month, mday, sec]}
  unset_time: "1601-01-01T00:00"
  analysis: &ensemble_mean {select: {copy: ensemble mean}, missing: [-888888]}
  forecast: *ensemble_mean
  increments: {missing: [-888888]}
  spread:
    kind: sd
    select: {copy: ensemble spread}
    rename: [_mean, _sd]
    file: [_mean, _sd]

gfs:
  recognise_variables: [T_inc, sphum_inc, delp_inc]
  recognise_attributes: {IAU_hour_from_guess: "*", source: FV3GFS}
  pairs:
    T_inc: [tmp]
    u_inc: [ugrd]
    v_inc: [vgrd]
    sphum_inc: [spfh]
    delp_inc: [dpres]
    delz_inc: [delz]
    o3mr_inc: [o3mr]
    liq_wat_inc: [clwmr]
    icmr_inc: [icmr]
  # The same window at other hours, under the names before and since version 17.
  skip_files: ["*atmi00[0-9]*", "*.atma00[0-57-9].*", "*increment*.i00[0-57-9].*", "*analysis*.a00[0-57-9].*"]
  times:
    - {attribute: analysis_time}

mom6:
  recognise_variables: [ave_ssh, ptemp_inc, sal_inc, zaxis_1, Layer]
  recognise_files: ["ocn.*.an.*", "ocn.*.incr.*", "*.ocninc.nc", "*.ocnana.nc", "*.ocn.incr.nc", mom6_increment.nc]
  pairs:
    Temp: [temp, thetao]
    Salt: [salt, so]
    ptemp_inc: [Temp, temp, thetao]
    sal_inc: [Salt, salt, so]
    u_inc: [u, uo]
    v_inc: [v, vo]
  not_increments: [h]  # the background's layer thickness
  times: [path]  # Time is a counter

merra2:
  recognise_variables: [DTDTANA, DQVDTANA, DUDTANA, DVDTANA]
  pairs:
    DTDTANA: [T]
    DQVDTANA: [QV]
    DUDTANA: [U]
    DVDTANA: [V]
  increments: {accumulate: 6h}

wrfda:
  recognise_variables: [XLAT, XLAT_U]
  recognise_files: [wrfvar_output*]
  leave_out: [PB, PHB, MUB, HGT, F, E, MAPFAC_*, "*MASK", RAIN*, "Z[NS]*", DZS, "[RD]*DN*", "FN[MP]", "*ALPHA"]
  times: [Times]

roms:
  recognise_variables: [ocean_time]
  leave_out: [wetdry_mask_*]
  records: [0, 1]

nemo-pdaf:
  recognise_files: ["state_[0-9][0-9][0-9][0-9][0-9][0-9][0-9][0-9].nc"]
  skip_files: ["*_ini.nc"]
  times: [path]
  analysis: &pdaf_fill {missing: [1.0e+20]}
  forecast: *pdaf_fill
  records: [1, 0]
  spread: {kind: variance, file: [state_, variance_]}

enkf-c:
  recognise_files: ["*.nc.analysis", "*.nc.increment"]
  times: [path]

era5:
  recognise_variables: [expver]
  recognise_attributes: {history: "*grib_to_netcdf*", GRIB_centre: ecmf}
  times: [valid_time]
