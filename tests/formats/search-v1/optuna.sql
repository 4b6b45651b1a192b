BEGIN TRANSACTION;
CREATE TABLE alembic_version (
	version_num VARCHAR(32) NOT NULL, 
	CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "alembic_version" VALUES('v3.2.0.a');
CREATE TABLE studies (
	study_id INTEGER NOT NULL, 
	study_name VARCHAR(512) NOT NULL, 
	PRIMARY KEY (study_id)
);
INSERT INTO "studies" VALUES(1,'search 45a77ab897a6');
CREATE TABLE study_directions (
	study_direction_id INTEGER NOT NULL, 
	direction VARCHAR(8) NOT NULL, 
	study_id INTEGER NOT NULL, 
	objective INTEGER NOT NULL, 
	PRIMARY KEY (study_direction_id), 
	UNIQUE (study_id, objective), 
	FOREIGN KEY(study_id) REFERENCES studies (study_id)
);
INSERT INTO "study_directions" VALUES(1,'MAXIMIZE',1,0);
CREATE TABLE study_system_attributes (
	study_system_attribute_id INTEGER NOT NULL, 
	study_id INTEGER, 
	"key" VARCHAR(512), 
	value_json TEXT, 
	PRIMARY KEY (study_system_attribute_id), 
	UNIQUE (study_id, "key"), 
	FOREIGN KEY(study_id) REFERENCES studies (study_id)
);
CREATE TABLE study_user_attributes (
	study_user_attribute_id INTEGER NOT NULL, 
	study_id INTEGER, 
	"key" VARCHAR(512), 
	value_json TEXT, 
	PRIMARY KEY (study_user_attribute_id), 
	UNIQUE (study_id, "key"), 
	FOREIGN KEY(study_id) REFERENCES studies (study_id)
);
INSERT INTO "study_user_attributes" VALUES(1,1,'format_version','1');
INSERT INTO "study_user_attributes" VALUES(2,1,'run','"44e73aa574d24129ae0bee8c2955838c"');
INSERT INTO "study_user_attributes" VALUES(3,1,'seconds','22.421539335000034');
CREATE TABLE trial_heartbeats (
	trial_heartbeat_id INTEGER NOT NULL, 
	trial_id INTEGER NOT NULL, 
	heartbeat DATETIME NOT NULL, 
	PRIMARY KEY (trial_heartbeat_id), 
	UNIQUE (trial_id), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
CREATE TABLE trial_intermediate_values (
	trial_intermediate_value_id INTEGER NOT NULL, 
	trial_id INTEGER NOT NULL, 
	step INTEGER NOT NULL, 
	intermediate_value FLOAT, 
	intermediate_value_type VARCHAR(7) NOT NULL, 
	PRIMARY KEY (trial_intermediate_value_id), 
	UNIQUE (trial_id, step), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
INSERT INTO "trial_intermediate_values" VALUES(1,1,1,10.5,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(2,1,2,10.5,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(3,1,3,15.5,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(4,2,1,9.0,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(5,2,2,9.25,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(6,2,3,9.25,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(7,3,1,9.0,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(8,3,2,9.5,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(9,3,3,10.5,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(10,5,1,18.0,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(11,5,2,15.5,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(12,5,3,13.5,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(13,6,1,9.0,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(14,6,2,9.25,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(15,6,3,9.5,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(16,7,1,13.0,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(17,7,2,11.25,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(18,7,3,9.25,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(19,8,1,10.0,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(20,8,2,9.75,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(21,8,3,9.5,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(22,9,1,11.5,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(23,9,2,10.5,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(24,9,3,9.25,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(25,11,1,10.5,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(26,11,2,10.0,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(27,11,3,12.75,'FINITE');
INSERT INTO "trial_intermediate_values" VALUES(28,12,1,12.5,'FINITE');
CREATE TABLE trial_params (
	param_id INTEGER NOT NULL, 
	trial_id INTEGER, 
	param_name VARCHAR(512), 
	param_value FLOAT, 
	distribution_json TEXT, 
	PRIMARY KEY (param_id), 
	UNIQUE (trial_id, param_name), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
INSERT INTO "trial_params" VALUES(1,1,'model.lr',4.43037524521826542311e-02,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 0.001, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(2,1,'model.gamma',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": ["0.9", "0.95", "0.99", "2"]}}');
INSERT INTO "trial_params" VALUES(3,2,'model.lr',8.66327976135455729567e-02,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 0.001, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(4,2,'model.gamma',2.0,'{"name": "CategoricalDistribution", "attributes": {"choices": ["0.9", "0.95", "0.99", "2"]}}');
INSERT INTO "trial_params" VALUES(5,3,'model.lr',2.37233007299219311736e-01,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 0.001, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(6,3,'model.gamma',2.0,'{"name": "CategoricalDistribution", "attributes": {"choices": ["0.9", "0.95", "0.99", "2"]}}');
INSERT INTO "trial_params" VALUES(7,4,'model.lr',1.8255254802399009488e-03,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 0.001, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(8,4,'model.gamma',3.0,'{"name": "CategoricalDistribution", "attributes": {"choices": ["0.9", "0.95", "0.99", "2"]}}');
INSERT INTO "trial_params" VALUES(9,5,'model.lr',0.86269052207149,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 0.001, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(10,5,'model.gamma',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": ["0.9", "0.95", "0.99", "2"]}}');
INSERT INTO "trial_params" VALUES(11,6,'model.lr',8.31310113377873305395e-02,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 0.001, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(12,6,'model.gamma',1.0,'{"name": "CategoricalDistribution", "attributes": {"choices": ["0.9", "0.95", "0.99", "2"]}}');
INSERT INTO "trial_params" VALUES(13,7,'model.lr',6.21823078201685398858e-03,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 0.001, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(14,7,'model.gamma',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": ["0.9", "0.95", "0.99", "2"]}}');
INSERT INTO "trial_params" VALUES(15,8,'model.lr',7.12699560904857809529e-02,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 0.001, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(16,8,'model.gamma',2.0,'{"name": "CategoricalDistribution", "attributes": {"choices": ["0.9", "0.95", "0.99", "2"]}}');
INSERT INTO "trial_params" VALUES(17,9,'model.lr',1.19818451260138691266e-02,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 0.001, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(18,9,'model.gamma',1.0,'{"name": "CategoricalDistribution", "attributes": {"choices": ["0.9", "0.95", "0.99", "2"]}}');
INSERT INTO "trial_params" VALUES(19,10,'model.lr',1.02781182241570082092e-01,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 0.001, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(20,10,'model.gamma',3.0,'{"name": "CategoricalDistribution", "attributes": {"choices": ["0.9", "0.95", "0.99", "2"]}}');
INSERT INTO "trial_params" VALUES(21,11,'model.lr',5.13558960650022863769e-02,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 0.001, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(22,11,'model.gamma',1.0,'{"name": "CategoricalDistribution", "attributes": {"choices": ["0.9", "0.95", "0.99", "2"]}}');
INSERT INTO "trial_params" VALUES(23,12,'model.lr',3.04739361773638788716e-03,'{"name": "FloatDistribution", "attributes": {"step": null, "low": 0.001, "high": 1.0, "log": true}}');
INSERT INTO "trial_params" VALUES(24,12,'model.gamma',0.0,'{"name": "CategoricalDistribution", "attributes": {"choices": ["0.9", "0.95", "0.99", "2"]}}');
CREATE TABLE trial_system_attributes (
	trial_system_attribute_id INTEGER NOT NULL, 
	trial_id INTEGER, 
	"key" VARCHAR(512), 
	value_json TEXT, 
	PRIMARY KEY (trial_system_attribute_id), 
	UNIQUE (trial_id, "key"), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
CREATE TABLE trial_user_attributes (
	trial_user_attribute_id INTEGER NOT NULL, 
	trial_id INTEGER, 
	"key" VARCHAR(512), 
	value_json TEXT, 
	PRIMARY KEY (trial_user_attribute_id), 
	UNIQUE (trial_id, "key"), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
INSERT INTO "trial_user_attributes" VALUES(1,1,'run','"f7dba53cae8c4330ac4c16c521899f79"');
INSERT INTO "trial_user_attributes" VALUES(2,1,'run of seed 7','"31c015c06e644f58970f3020649ded4d"');
INSERT INTO "trial_user_attributes" VALUES(3,2,'run','"c529dfe7ed64478cadcb08a40f5c9154"');
INSERT INTO "trial_user_attributes" VALUES(4,2,'run of seed 7','"e8f94c3ee4d149e0a48d9698bd7af219"');
INSERT INTO "trial_user_attributes" VALUES(5,3,'run','"56a331081a074e65925e40bb39bc8a8f"');
INSERT INTO "trial_user_attributes" VALUES(6,3,'run of seed 7','"6de11cad385e4b178fddb19c880ee211"');
INSERT INTO "trial_user_attributes" VALUES(7,4,'run','"63d618a57fdd4cbab1caa612430ffe9a"');
INSERT INTO "trial_user_attributes" VALUES(8,4,'run of seed 7','"758cf2618ce343599002faac09383530"');
INSERT INTO "trial_user_attributes" VALUES(9,4,'error','"gamma must be between 0 and 1, not 2.0."');
INSERT INTO "trial_user_attributes" VALUES(10,5,'run','"cc7f6b4eed844e6c95c8d77f5524a3bf"');
INSERT INTO "trial_user_attributes" VALUES(11,5,'run of seed 7','"f2644984834d41faa5a4384cc7db22ba"');
INSERT INTO "trial_user_attributes" VALUES(12,6,'run','"9e058c5e6a554e3a97718b97e6070dca"');
INSERT INTO "trial_user_attributes" VALUES(13,6,'run of seed 7','"cb4ef931a1a545d0834326f4d41bcf9b"');
INSERT INTO "trial_user_attributes" VALUES(14,7,'run','"b6fa6345f55e4ac0a3c01b32bd6e53d2"');
INSERT INTO "trial_user_attributes" VALUES(15,7,'run of seed 7','"b96f671818fc49b098f6a9e271c686fa"');
INSERT INTO "trial_user_attributes" VALUES(16,8,'run','"abd35af386c040889b633b2d33a1189a"');
INSERT INTO "trial_user_attributes" VALUES(17,8,'run of seed 7','"93cd0761baac47c0a488d21167730cf3"');
INSERT INTO "trial_user_attributes" VALUES(18,9,'run','"dc9b9ab652534850863b91153094fc01"');
INSERT INTO "trial_user_attributes" VALUES(19,9,'run of seed 7','"f9f787c7cd55410189e30a8b4a09f3a3"');
INSERT INTO "trial_user_attributes" VALUES(20,10,'run','"f2048b69a0e64205b1a1e54dc644f3fa"');
INSERT INTO "trial_user_attributes" VALUES(21,10,'run of seed 7','"53fb2dc2036543b9955ed0239a62ce39"');
INSERT INTO "trial_user_attributes" VALUES(22,10,'error','"gamma must be between 0 and 1, not 2.0."');
INSERT INTO "trial_user_attributes" VALUES(23,11,'run','"e98b38575e304a9ab02a748b4cdd3e78"');
INSERT INTO "trial_user_attributes" VALUES(24,11,'run of seed 7','"a48eba4a6e3641c090a2e4a73648e0f7"');
INSERT INTO "trial_user_attributes" VALUES(25,12,'run','"f8030b620b4a4a68a05bfd61fd301040"');
INSERT INTO "trial_user_attributes" VALUES(26,12,'run of seed 7','"0a25e2e97e734d59b16bba887ba80c5e"');
CREATE TABLE trial_values (
	trial_value_id INTEGER NOT NULL, 
	trial_id INTEGER NOT NULL, 
	objective INTEGER NOT NULL, 
	value FLOAT, 
	value_type VARCHAR(7) NOT NULL, 
	PRIMARY KEY (trial_value_id), 
	UNIQUE (trial_id, objective), 
	FOREIGN KEY(trial_id) REFERENCES trials (trial_id)
);
INSERT INTO "trial_values" VALUES(1,1,0,15.5,'FINITE');
INSERT INTO "trial_values" VALUES(2,2,0,9.25,'FINITE');
INSERT INTO "trial_values" VALUES(3,3,0,10.5,'FINITE');
INSERT INTO "trial_values" VALUES(4,5,0,13.5,'FINITE');
INSERT INTO "trial_values" VALUES(5,6,0,9.5,'FINITE');
INSERT INTO "trial_values" VALUES(6,7,0,9.25,'FINITE');
INSERT INTO "trial_values" VALUES(7,8,0,9.5,'FINITE');
INSERT INTO "trial_values" VALUES(8,9,0,9.25,'FINITE');
INSERT INTO "trial_values" VALUES(9,11,0,12.75,'FINITE');
CREATE TABLE trials (
	trial_id INTEGER NOT NULL, 
	number INTEGER, 
	study_id INTEGER, 
	state VARCHAR(8) NOT NULL, 
	datetime_start DATETIME, 
	datetime_complete DATETIME, 
	PRIMARY KEY (trial_id), 
	FOREIGN KEY(study_id) REFERENCES studies (study_id)
);
INSERT INTO "trials" VALUES(1,0,1,'COMPLETE','2026-12-25 01:22:06.937292','2026-12-25 01:22:09.240599');
INSERT INTO "trials" VALUES(2,1,1,'COMPLETE','2026-12-25 01:22:09.250489','2026-12-25 01:22:11.571750');
INSERT INTO "trials" VALUES(3,2,1,'COMPLETE','2026-12-25 01:22:11.585620','2026-12-25 01:22:14.237540');
INSERT INTO "trials" VALUES(4,3,1,'FAIL','2026-12-25 01:22:14.247041','2026-12-25 01:22:14.853417');
INSERT INTO "trials" VALUES(5,4,1,'COMPLETE','2026-12-25 01:22:14.862976','2026-12-25 01:22:17.117774');
INSERT INTO "trials" VALUES(6,5,1,'COMPLETE','2026-12-25 01:22:17.127831','2026-12-25 01:22:19.549038');
INSERT INTO "trials" VALUES(7,6,1,'COMPLETE','2026-12-25 01:22:19.558474','2026-12-25 01:22:21.841199');
INSERT INTO "trials" VALUES(8,7,1,'COMPLETE','2026-12-25 01:22:21.850973','2026-12-25 01:22:24.242584');
INSERT INTO "trials" VALUES(9,8,1,'COMPLETE','2026-12-25 01:22:24.252139','2026-12-25 01:22:26.528338');
INSERT INTO "trials" VALUES(10,9,1,'FAIL','2026-12-25 01:22:26.536931','2026-12-25 01:22:27.204113');
INSERT INTO "trials" VALUES(11,10,1,'COMPLETE','2026-12-25 01:22:27.212289','2026-12-25 01:22:29.358741');
INSERT INTO "trials" VALUES(12,11,1,'RUNNING','2026-12-25 01:22:29.367853',NULL);
CREATE TABLE version_info (
	version_info_id INTEGER NOT NULL, 
	schema_version INTEGER, 
	library_version VARCHAR(256), 
	PRIMARY KEY (version_info_id), 
	CHECK (version_info_id=1)
);
INSERT INTO "version_info" VALUES(1,12,'5.1.0');
CREATE UNIQUE INDEX ix_studies_study_name ON studies (study_name);
CREATE INDEX ix_trials_study_id ON trials (study_id);
COMMIT;
